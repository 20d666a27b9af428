"""What all of this package's interfaces share."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, traits

from kpca_bids import __version__
from kpca_bids.arrays import Array
from kpca_bids.io.gradients import GradientTable, write_gradients
from kpca_bids.io.images import Image, save_like


class VersionedInputSpec(BaseInterfaceInputSpec):
    """Nipype does not hash an interface's code, so the version is an input: an upgrade empties the cache."""

    version = traits.Str(__version__, usedefault=True, desc="version of kpca-bids")


class ThreadedInputSpec(VersionedInputSpec):
    """``Node(..., n_procs=N)`` sets ``num_threads``. Results do not depend on it, so it is not hashed."""

    num_threads = traits.Range(low=1, value=1, usedefault=True, nohash=True, desc="threads to use")


class FileInterface(SimpleInterface):
    """Does its work in `_run`, for which Nipype makes the step's own folder the current one."""

    def _run(self) -> None:
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        self._run()
        return runtime

    def _path(self, output: str, name: str) -> Path:
        """Give the place of the file `name`, and make it an `output`."""
        self._results[output] = str(Path(name).absolute())
        return Path(self._results[output])

    def _save(self, output: str, values: Array, like: Image, stem: str = "") -> None:
        """Save an image as an `output`, by default under that name."""
        save_like(self._path(output, f"{stem or output}.nii.gz"), values, like)

    def _save_table(self, table: GradientTable, prefix: str = "") -> None:
        """Save a gradient table as the outputs ``bval`` and ``bvec``, after any `prefix`."""
        write_gradients(table, *(self._path(prefix + end, f"{prefix}dwi.{end}") for end in ("bval", "bvec")))
