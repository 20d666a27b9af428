"""A result's manifest: the options, the inputs and the files of one computation of a run."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from kpca_bids.errors import InputError
from kpca_bids.io import hashes
from kpca_bids.io.atomic import write_json
from kpca_bids.io.bids import names
from kpca_bids.io.bids.pairing import Inheritance
from kpca_bids.io.headers import NIFTI_SUFFIXES
from kpca_bids.io.text import read_json_or_empty


@dataclass(frozen=True)
class Manifest:
    """It is stored as the sidecar of the run's QC table.

    Attributes
    ----------
    inputs
        Each file's hash, by its path in the raw dataset, or by its absolute path if it is the user's own map.
    sidecars
        For each raw image, a hash of what it inherits.
    keys
        For each input that git-annex holds, its key, which stays when its content is dropped.
    files
        Each stored file's hash, by its path in the output folder.
    """

    fingerprint: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, str] = field(default_factory=dict)
    sidecars: dict[str, str] = field(default_factory=dict)
    keys: dict[str, str] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)

    @property
    def images(self) -> dict[str, str]:
        """The raw images among the inputs."""
        raw = (name for name in self.inputs if name.startswith("sub-") and name.endswith(NIFTI_SUFFIXES))
        return {name: self.inputs[name] for name in raw}


def describe_inputs(bids_dir: Path, raw: Iterable[Path], own: Iterable[Path]) -> Manifest:
    """Hash files of the raw dataset, and the user's `own` maps."""
    inheritance, manifest = Inheritance(bids_dir), Manifest()
    for path in raw:
        name = path.relative_to(bids_dir).as_posix()
        manifest.inputs[name] = hashes.file_digest(path)
        if name.endswith(NIFTI_SUFFIXES):
            manifest.sidecars[name] = inherited_digest(inheritance, path)
        if key := annex_key(path):
            manifest.keys[name] = key
    manifest.inputs.update({str(path): hashes.file_digest(path) for path in own})
    return manifest


def annex_key(path: Path) -> str | None:
    """Give the name under which git-annex keeps the content of a link."""
    return path.readlink().name if path.is_symlink() and "annex" in path.readlink().parts else None


def inherited_digest(inheritance: Inheritance, image: Path) -> str:
    """Hash an image's merged sidecars and the names of its tables, which a new file elsewhere may change."""
    try:
        tables = [inheritance.nearest(image, extension) for extension in (".bval", ".bvec")]
        return hashes.digest([inheritance.metadata(image)[0], [table and table.name for table in tables]])
    except InputError:
        return "unreadable"


def write_manifest(out_dir: Path, stem: str, manifest: Manifest) -> None:
    """Store the manifest of the run whose entities are `stem`."""
    content = {key.capitalize(): value for key, value in asdict(manifest).items()}
    write_json(names.qc(out_dir, stem, ".json"), content)


def read_manifest(out_dir: Path, stem: str) -> Manifest | None:
    """Read a run's manifest, unless it is absent or damaged."""
    content, empty = read_json_or_empty(names.qc(out_dir, stem, ".json")), vars(Manifest())
    if all(isinstance(content.get(key.capitalize()), type(value)) for key, value in empty.items()):
        return Manifest(**{key: content[key.capitalize()] for key in empty})
    return None


def remember_hashes(bids_dir: Path, out_dir: Path, stem: str, manifest: Manifest) -> None:
    """Spare the next reader of the manifest the reading of its files."""
    paths = [*(bids_dir / name for name in manifest.inputs), *(out_dir / name for name in manifest.files)]
    hashes.remember(_cache(out_dir, stem), paths)


def recall_hashes(out_dir: Path, stem: str) -> dict[str, str]:
    """Give the hash that each of those files had when it was last read, by its name."""
    return {name: hashes.digest(seen[1]) for name, seen in hashes.recall(_cache(out_dir, stem)).items()}


def _cache(out_dir: Path, stem: str) -> Path:
    return out_dir / "logs" / "hashes" / f"{stem}.json"
