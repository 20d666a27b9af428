"""MRtrix's amp2response, dwi2fod and sh2peaks, on arrays.

They work voxel by voxel, so they get the chosen voxels alone, packed into a small image whose axes are the
world's, with gradients in world space. That leaves no reorientation to MRtrix, and little on disk.
"""

import math
from pathlib import Path

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.interfaces.external.programs import run_program, scratch_folder, write_image
from kpca_bids.io.images import load_data
from kpca_bids.models.deconvolution import CsdInput
from kpca_bids.models.harmonics import PEAK_COUNT, degrees, hemisphere
from kpca_bids.voxels import finite

# MRtrix's defaults, in place of whatever a user's or a site's mrtrix.conf says.
_SETTINGS = {"BZeroThreshold": "10", "BValueEpsilon": "80", "FailOnWarn": "false"}
_SHELL_SPACING = 1000  # MRtrix uses b-values only to tell the shells apart, so it is given plain ones


def deconvolve_with_mrtrix(problem: CsdInput, nthreads: int = 1) -> tuple[Array, Array, Array]:
    """Return what `deconvolve_builtin` does."""
    with scratch_folder() as folder:
        shells = problem.shells if len(problem.isotropic) else problem.shells + 1
        np.savetxt(folder / "gradients.b", np.column_stack([problem.directions, _SHELL_SPACING * shells]))
        response = _fit_response(problem, folder)
        coefficients = _fit_tissues(problem, folder, nthreads)
        fod = coefficients[:, : len(degrees(problem.order))]
        return response, coefficients, _find_peaks(fod, problem.order, folder, nthreads)


def _fit_response(problem: CsdInput, folder: Path) -> Array:
    _pack(folder / "single.nii", problem.signals[problem.single_fibre])
    _pack(folder / "chosen.nii", np.ones(len(problem.fibres)))
    _pack(folder / "fibres.nii", problem.fibres)
    # amp2response has no -grad, and in release 3.0.3 its -directions crashes.
    _run("mrconvert single.nii single.mif -grad gradients.b", folder)
    orders = [0] + [problem.order] * problem.shells.max() if len(problem.isotropic) else [problem.order]
    # With threads, the order of its sums would vary.
    _run(f"amp2response single.mif chosen.nii fibres.nii wm.txt -lmax {','.join(map(str, orders))}", folder)
    return np.loadtxt(folder / "wm.txt", ndmin=2)


def _fit_tissues(problem: CsdInput, folder: Path, nthreads: int) -> Array:
    others = [f"isotropic{index}" for index in range(len(problem.isotropic))]
    for name, response in zip(others, problem.isotropic, strict=True):
        np.savetxt(folder / f"{name}.txt", response)
    _pack(folder / "dwi.nii", problem.signals)
    _pack(folder / "mask.nii", np.ones(len(problem.signals)))
    files = " ".join(f"{name}.txt {name}.nii" for name in ["wm", *others])
    options = f"-grad gradients.b -mask mask.nii -lmax {problem.order}{',0' * len(others)}"
    _run(f"dwi2fod {'msmt_csd' if others else 'csd'} dwi.nii {files} {options}", folder, nthreads)
    return np.hstack([_unpack(folder / f"{name}.nii", len(problem.signals)) for name in ["wm", *others]])


def _find_peaks(fod: Array, order: int, folder: Path, nthreads: int) -> Array:
    _pack(folder / "fod.nii", fod)
    _pack(folder / "filled.nii", fod[:, 0] > 0)
    np.savetxt(folder / "seeds.txt", _seeds(order))
    search = f"-num {PEAK_COUNT} -threshold 0 -seeds seeds.txt -mask filled.nii"
    _run(f"sh2peaks fod.nii peaks.nii {search}", folder, nthreads)
    return _unpack(folder / "peaks.nii", len(fod)).reshape(-1, PEAK_COUNT, 3)


def _run(command: str, folder: Path, nthreads: int = 1) -> None:
    settings = [word for setting in _SETTINGS.items() for word in ("-config", *setting)]
    # -nthreads counts workers besides the main thread, and 0 means none.
    threads = str(nthreads if nthreads > 1 else 0)
    run_program([*command.split(), *settings, "-quiet", "-nthreads", threads], folder)


def _seeds(order: int) -> Array:
    """Spread the starts of the peak search over half a sphere, as azimuth and polar angle.

    The search takes most of the time, and the broad lobes of a low order need fewer than MRtrix's 60.
    """
    x, y, z = hemisphere(order**2).T
    return np.column_stack([np.arctan2(y, x), np.arccos(z)])


def _pack(path: Path, rows: Array) -> None:
    side = max(math.ceil(len(rows) ** (1 / 3)), 2)
    cube = np.zeros((side**3, *rows.shape[1:]), dtype=np.float32)
    cube[: len(rows)] = rows
    write_image(path, cube.reshape(side, side, side, *rows.shape[1:]), np.eye(4))


def _unpack(path: Path, count: int) -> Array:
    cube = load_data(path)[0]
    return finite(cube.reshape(len(cube) ** 3, -1)[:count])
