"""What all of this package's interfaces share."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, traits

from kpca_bids import __version__
from kpca_bids.arrays import Array
from kpca_bids.io.gradients import GradientTable, write_gradients
from kpca_bids.io.images import Image, save_like

#: By name. An output that is None is absent.
Outputs = dict[str, Any]


class ThreadedInputSpec(BaseInterfaceInputSpec):
    # Nipype does not hash an interface's code. With the version as an input, an upgrade empties the cache.
    version = traits.Str(__version__, usedefault=True, desc="version of kpca-bids")
    # ``Node(..., n_procs=N)`` sets it. Results do not depend on it, so it is not hashed.
    num_threads = traits.Range(low=1, value=1, usedefault=True, nohash=True, desc="threads to use")


class FileInterface(SimpleInterface):
    """Does its work in `_run`, for which Nipype makes the step's own folder the current one."""

    def _run(self) -> Outputs:
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        self._results = {name: value for name, value in self._run().items() if value is not None}
        return runtime


def here(name: str) -> str:
    """Give the whole path of a file in the step's folder."""
    return str(Path(name).absolute())


def save_images(like: Image, prefix: str = "", /, **images: Array | None) -> Outputs:
    """Save images on the grid of `like`, each under its output's name after the `prefix`."""
    saved = {}
    for name, values in images.items():
        if values is not None:
            saved[name] = here(f"{prefix}{name}.nii.gz")
            save_like(saved[name], values, like)
    return saved


def save_table(table: GradientTable, prefix: str = "") -> Outputs:
    """Save a gradient table as the outputs ``bval`` and ``bvec``, after any `prefix`."""
    saved = {prefix + end: here(f"{prefix}dwi.{end}") for end in ("bval", "bvec")}
    write_gradients(table, *saved.values())
    return saved
