"""Find a user's own brain masks in derivative datasets."""

from collections.abc import Sequence
from pathlib import Path

from kpca_bids.errors import InputError
from kpca_bids.io.bids.names import comparable_entities, run_folder, split_name

#: What a mask on the scan's own grid may add to the entities of its run.
_OWN_ENTITIES = {"desc": ("brain",), "space": ("orig", "dwi"), "part": ("mag", "real")}


def find_mask(folders: Sequence[Path], stem: str) -> Path | None:
    """Find the brain mask of the run whose entities are `stem`, in the last folder that has one.

    A mask may leave out entities to serve several runs, and the one that names the most is taken.
    """
    run = comparable_entities(f"{stem}_dwi")
    for folder in reversed(folders):
        # A broken link is found too, so that DataLad content that was not fetched is refused, not ignored.
        paths = sorted(run_folder(folder, stem).glob("sub-*_mask.nii*"))
        ranks = {path: rank for path in paths if (rank := _rank(path, run))}
        best = [path for path, rank in ranks.items() if rank == max(ranks.values())]
        if len(best) > 1:
            raise InputError(f"Both {best[0]} and {best[1].name} could be the mask of {stem}. Keep one.")
        if best:
            return best[0]
    return None


def _rank(path: Path, run: dict[str, str]) -> int:
    """Count the run's entities that a mask names; 0 if it is not the run's."""
    entities, extension = comparable_entities(path), split_name(path)[2]
    named = {key: value for key, value in entities.items() if value not in _OWN_ENTITIES.get(key, ())}
    return len(named) if named.items() <= run.items() and extension in (".nii", ".nii.gz") else 0
