"""The files that the app has stored for a run."""

import shutil
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

from kpca_bids.io.atomic import PARTIAL_PREFIX
from kpca_bids.io.bids import names


def figure_folder(out_dir: str | Path, subject: str) -> Path:
    """Where the figures of all the subject's runs are kept."""
    return Path(out_dir, f"sub-{subject}", "figures")


@dataclass(frozen=True)
class StoredRun:
    """A run's figures in an output `folder`, and those of its files whose names end in one of `tails`.

    Names are exact, so that what a user has put beside them, such as desc-eddy, is never taken for the app's.
    """

    folder: Path
    subject: str
    stem: str
    tails: Collection[str]

    @property
    def staged(self) -> "StoredRun":
        """The new files, which wait in a folder of the same layout until all can replace the earlier ones."""
        return replace(self, folder=self.folder / f"sub-{self.subject}" / f"{PARTIAL_PREFIX}{self.stem}")

    def files(self) -> list[Path]:
        own = {f"{self.stem}_{tail}" for tail in self.tails}
        files = [path for path in names.run_folder(self.folder, self.stem).glob("sub-*") if path.name in own]
        figures = figure_folder(self.folder, self.subject).glob("sub-*")
        return sorted(files + [path for path in figures if path.name.startswith(f"{self.stem}_desc-")])

    def remove(self) -> None:
        self._withdraw()
        for path in [*self.files(), names.qc(self.folder, self.stem, ".json")]:
            path.unlink(missing_ok=True)

    def take_staged(self) -> None:
        """Move the waiting files into place, and then remove those of the earlier results that remain."""
        new = {self.folder / path.relative_to(self.staged.folder): path for path in self.staged.files()}
        self._withdraw()
        for target, path in new.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(path, target)
        for path in set(self.files()) - set(new):
            path.unlink()
        shutil.rmtree(self.staged.folder)

    def _withdraw(self) -> None:
        """The record that calls the results complete goes first."""
        for path in (names.qc(self.folder, self.stem), names.subject_report(self.folder, self.subject)):
            path.unlink(missing_ok=True)
