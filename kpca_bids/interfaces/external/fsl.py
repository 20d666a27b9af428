"""FSL's flirt and dtifit, on arrays."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.correct.transforms import Grid
from kpca_bids.interfaces.external.programs import program_version, run_program, scratch_folder, write_image
from kpca_bids.io.gradients import GradientTable, write_gradients
from kpca_bids.io.images import load_data
from kpca_bids.models.tensor import TensorInput, TensorMaps, tensor_maps
from kpca_bids.voxels import finite, scatter

# A head in a coil is never far enough from the reference to need a search, and the contrasts are alike.
FLIRT_OPTIONS = ("-cost", "normcorr", "-nosearch")
# FLIRT is told that the voxels are of this size. It then works alike on a mouse and a head, and its finest
# grid, of 2 mm, falls between the voxels: on them, it finds a fifth of a voxel of motion in a still head.
_FLIRT_VOXEL_MM = 1.16


def read_matrices(paths: Sequence[str | Path], source: Grid, reference: Grid) -> Array:
    """Read FLIRT matrices as (M, 4, 4) world matrices."""
    from fsl.transform.flirt import fromFlirt, readFlirt

    images = _as_image(source), _as_image(reference)
    return np.array([fromFlirt(readFlirt(path), *images, "world", "world") for path in paths])


def write_matrices(folder: Path, matrices: Array, source: Grid, reference: Grid) -> list[str]:
    """Write (M, 4, 4) world matrices as FLIRT matrices, and return their paths."""
    from fsl.transform.flirt import toFlirt

    images = _as_image(source), _as_image(reference)
    paths = [str(folder / f"vol{index:04d}.mat") for index in range(len(matrices))]
    for path, matrix in zip(paths, matrices, strict=True):
        np.savetxt(path, toFlirt(matrix, *images, "world", "world"), fmt="%.10f")
    return paths


def _as_image(grid: Grid) -> Any:
    """Describe a grid to fslpy. NIfTI-2 keeps the affine in double precision."""
    from fsl.data.image import Nifti

    return Nifti(nib.Nifti2Image(np.broadcast_to(np.uint8(0), grid.shape), grid.affine).header)


def fsl_version(program: str) -> str:
    """Name the release that `program` belongs to. dtifit has no flag for it."""
    location = Path(shutil.which(program) or program).resolve()
    # Programs are in FSLDIR/bin, and their wrappers in FSLDIR/share/fsl/bin.
    for root in location.parents[1:4]:
        if (release := root / "etc" / "fslversion").is_file():
            return f"FSL {release.read_text(errors='replace').split(':')[0].strip()}"
    return f"FLIRT {program_version('flirt', '-version')}" if program == "flirt" else "FSL, release unknown"


def flirt_affine(volume: Array, target: Array, weights: Array, grid: Grid) -> Array:
    """Register a volume to a weighted target on the same grid with 12 parameters; return the world matrix."""
    return _flirt(volume, grid, target, grid, dof=12, weights=weights)


def flirt_rigid(volume: Array, grid: Grid, reference: Array, reference_grid: Grid) -> Array:
    """Register one volume rigidly to another, starting from their headers; return the world matrix."""
    return _flirt(volume, grid, reference, reference_grid, dof=6)


def dtifit(chosen: TensorInput, grid: Grid, weighted: bool) -> TensorMaps:
    """Fit tensors with dtifit, and derive the maps from its tensor as the built-in fit does."""
    with scratch_folder() as folder:
        write_image(folder / "dwi.nii", scatter(chosen.signals, chosen.mask), grid.affine)
        write_image(folder / "mask.nii", chosen.mask, grid.affine)
        write_gradients(GradientTable(chosen.bvals, chosen.bvecs), folder / "dwi.bval", folder / "dwi.bvec")
        files = ["-k", "dwi.nii", "-m", "mask.nii", "-r", "dwi.bvec", "-b", "dwi.bval", "-o", "dti"]
        run_program(["dtifit", *files, "--save_tensor", *(["--wls"] if weighted else [])], folder)
        elements = load_data(folder / "dti_tensor.nii")[0][chosen.mask]
    return tensor_maps(finite(elements), chosen.mask)


def _flirt(
    volume: Array, grid: Grid, target: Array, target_grid: Grid, dof: int, weights: Array | None = None
) -> Array:
    if np.ptp(volume) == 0 or np.ptp(target) == 0:
        return np.eye(4)
    zoom = _FLIRT_VOXEL_MM / max(grid.spacing.min(), target_grid.spacing.min())
    enlarge = np.diag([zoom, zoom, zoom, 1])
    grids = [Grid(one.shape, enlarge @ one.affine) for one in (grid, target_grid)]
    with scratch_folder() as folder:
        write_image(folder / "moving.nii", volume, grids[0].affine)
        write_image(folder / "target.nii", target, grids[1].affine)
        [start] = write_matrices(folder, np.eye(4)[None], *grids)
        files = ["-in", "moving.nii", "-ref", "target.nii", "-init", Path(start).name, "-omat", "found.mat"]
        if weights is not None:
            write_image(folder / "weights.nii", weights, grids[1].affine)
            files += ["-refweight", "weights.nii"]
        run_program(["flirt", *files, "-dof", str(dof), *FLIRT_OPTIONS], folder)
        return np.asarray(np.linalg.inv(enlarge) @ read_matrices([folder / "found.mat"], *grids)[0] @ enlarge)
