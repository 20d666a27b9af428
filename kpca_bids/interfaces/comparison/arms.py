"""The scans that a comparison fits besides the run's own: raw, MP-PCA, and the means of repeats.

They are stored for the brain alone, which compresses them to about a quarter of their size.
"""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from kpca_bids.arrays import Array, Mask
from kpca_bids.audit import audit
from kpca_bids.denoise import denoise
from kpca_bids.denoise.phase.correction import correct_phase
from kpca_bids.errors import InputError
from kpca_bids.evaluate.gold_standard import AlignedRun, RunningMean, match_scale
from kpca_bids.evaluate.measurement.methods import measure_method, volume_scales
from kpca_bids.evaluate.pair import ScanPair, brain_box
from kpca_bids.evaluate.quality import assess
from kpca_bids.findings import Finding
from kpca_bids.interfaces.audit import search_slices
from kpca_bids.interfaces.external.fsl import read_matrices
from kpca_bids.interfaces.mask import BrainMask
from kpca_bids.interfaces.registration import AlignRepeat, EstimateMotion
from kpca_bids.interfaces.resampling import CorrectionInputSpec, correct_series, read_correction
from kpca_bids.interfaces.scan import BackendInputSpec, ScanInterface, grid_of
from kpca_bids.io.bids.repeats import largest_angle
from kpca_bids.io.gradients import GradientTable, write_gradients
from kpca_bids.io.images import (
    Image,
    check_same_grid,
    load_data,
    open_image,
    save_like,
    value_step,
    voxel_size,
)
from kpca_bids.io.maps import load_mask
from kpca_bids.io.scan import Scan, load_scan
from kpca_bids.models.requirements import motion_skip_reason

_LARGEST_TURN = 5.0  # degrees


class _PrepareArmsInputSpec(CorrectionInputSpec):
    mask = File(exists=True, mandatory=True, desc="the brain mask")
    sigma = File(exists=True, mandatory=True, desc="the run's noise map, the unit of all arms' residuals")
    fit_mask = File(exists=True, desc="the corrected brain; needed with `matrices` or `distortion`")
    with_mppca = traits.Bool(True, usedefault=True, desc="false where MP-PCA is the run's own method")
    rician = traits.Bool(False, usedefault=True, desc="remove the noise floor")
    resampled = traits.Bool(False, usedefault=True, desc="whether the scan was corrected for motion")


class _PrepareArmsOutputSpec(TraitedSpec):
    raw = File(exists=True, desc="not denoised, and moved as the run was")
    mppca = File(exists=True, desc="denoised by MP-PCA, and moved as the run was")
    mppca_metrics = traits.Dict(desc="MP-PCA's metrics, from before it was moved")
    mppca_parameters = traits.Dict(desc="what MP-PCA chose, for a sidecar")


class PrepareArms(ScanInterface):
    """Denoise the raw scan with MP-PCA, and give both the run's own corrections."""

    input_spec = _PrepareArmsInputSpec
    output_spec = _PrepareArmsOutputSpec

    def _process(self, data: Array, table: GradientTable, image: Image) -> None:
        mask = load_mask(self.inputs.mask, image)
        self._results["mppca_metrics"] = {}
        if self.inputs.with_mppca:
            self._store("mppca", self._mppca(data, table, image, mask), table, image, mask)
        self._store("raw", data, table, image, mask)

    def _mppca(self, data: Array, table: GradientTable, image: Image, mask: Mask) -> Array:
        inputs, box = self.inputs, brain_box(mask)
        result = denoise(
            data,
            table.bvals,
            method="mppca",
            voxel_size=voxel_size(image),
            b0_threshold=inputs.b0_threshold,
            rician=inputs.rician,
            nthreads=inputs.num_threads,
        )
        denoised, self._results["mppca_parameters"] = result.data, result.parameters
        sigma, shells = load_data(inputs.sigma)[0].reshape(mask.shape), table.shells
        scales = volume_scales(result.parameters, len(shells))
        with np.errstate(invalid="ignore", over="ignore"):
            pair = ScanPair(
                *(data[box], denoised[box], sigma[box], mask[box], shells, inputs.rician),
                scales=scales,
                channels=result.parameters.get("channels", 1),
            )
            self._results["mppca_metrics"] = assess(pair).metrics
            if not inputs.resampled:
                self._results["mppca_metrics"] |= measure_method(
                    *(data, denoised, result.sigma, result.parameters),
                    shells=shells,
                    bvecs=table.bvecs,
                    brain=mask,
                    voxel_size=voxel_size(image),
                    nthreads=inputs.num_threads,
                ).as_cells()
        return denoised

    def _store(self, name: str, data: Array, table: GradientTable, image: Image, mask: Mask) -> None:
        if self.inputs.matrices or self.inputs.distortion:
            grid, mask = grid_of(image), load_mask(self.inputs.fit_mask, image)
            matrices, displacements = read_correction(self.inputs, data.shape[3], grid)
            data, *_ = correct_series(
                data, table, matrices, (grid, grid), displacements, mask, self.inputs.num_threads
            )
        data[~mask] = 0
        self._save(name, data, image)


class _PoolRepeatsInputSpec(BackendInputSpec, CorrectionInputSpec):
    mask = File(exists=True, mandatory=True, desc="the voxels that are fitted")
    reference = File(exists=True, mandatory=True, desc="the whole raw scan, to which the repeats are aligned")
    repeats = traits.Dict(mandatory=True, desc="each repeat's name, and the keywords that load_scan takes")
    correct_motion = traits.Bool(True, usedefault=True, desc="also correct the motion within each repeat")


class _PoolRepeatsOutputSpec(TraitedSpec):
    gold = File(exists=True, desc="the mean of all repeats and this run")
    gold_bvec = File(exists=True, desc="their mean b-vectors")
    others = File(exists=True, desc="the mean of the repeats alone; this run if none could be used")
    others_bvec = File(exists=True, desc="their mean b-vectors")
    mask = File(exists=True, desc="the voxels of the mask that every repeat saw")
    used = traits.List(traits.Str, desc="the names of the repeats that were used")
    warnings = traits.List(traits.Str, desc="repeats that were left out or had turned far")


class PoolRepeats(ScanInterface):
    """Align raw repeats to this run's raw arm, resampling once, and average them with and without it."""

    input_spec = _PoolRepeatsInputSpec
    output_spec = _PoolRepeatsOutputSpec

    def _process(self, data: Array, table: GradientTable, image: Image) -> None:
        mask = load_mask(self.inputs.mask, image)
        own = AlignedRun(data[mask], table.bvecs, mask[mask])
        pool, warnings = RunningMean(), []
        for name, files in self.inputs.repeats.items():
            try:
                repeat = match_scale(self._align(files, image, mask), own)
            except InputError as error:
                warnings.append(
                    Finding("repeat-left-out", f"The repeat {name} was left out of the comparison: {error}")
                )
                continue
            pool.add(name, repeat)
            turn = largest_angle(own.bvecs[table.is_directed], repeat.bvecs[table.is_directed])
            if turn > _LARGEST_TURN:
                warnings.append(
                    Finding(
                        "repeat-turned",
                        f"The head turned {turn:.0f}° in {name}, which blurs the mean's directions.",
                    )
                )
        self._results.update(used=list(pool.bvecs), warnings=warnings)
        without_own = pool.mean() if pool.bvecs else own
        pool.add("", own)
        for name, mean in {"gold": pool.mean(), "others": without_own}.items():
            data[mask] = np.where(mean.seen[:, None], mean.signal, 0)
            self._save(name, data, image)
            self._results[f"{name}_bvec"] = str(Path(f"{name}.bvec").absolute())
            write_gradients(replace(table, bvecs=mean.bvecs), f"{name}.bval", f"{name}.bvec")
        covered = np.zeros_like(mask)
        covered[mask] = without_own.seen
        self._save("mask", covered, image)

    def _align(self, files: dict[str, Any], image: Image, mask: Mask) -> AlignedRun:
        scan = load_scan(**files, b0_threshold=self.inputs.b0_threshold)
        found = audit(
            scan.data,
            scan.table,
            step=value_step(scan.image),
            header_axis=scan.image.header.get_dim_info()[2],
        )
        scan = Scan(found.measurements(scan.data), scan.image, found.table.take(found.kept))
        if scan.data.shape[3] != image.shape[3]:
            raise InputError("it holds another number of measurements than this run.")
        if np.iscomplexobj(scan.data):
            scan = replace(scan, data=correct_phase(scan.data, nthreads=self.inputs.num_threads).real)
        search_slices(scan.data, scan.image, found.axis)[1].mend(scan.data)
        last_volume = np.asarray(open_image(self.inputs.reference).dataobj[..., -1], np.float32)
        if np.array_equal(scan.data[..., -1], last_volume, equal_nan=True):
            raise InputError("it is a copy of this run.")
        grids, count = (grid_of(scan.image), grid_of(image)), scan.data.shape[3]
        own_matrices, (own, *_) = read_correction(self.inputs, count, grids[1])
        if motion_skip_reason(scan.table, scan.data.shape):
            check_same_grid(scan.image, image)
            matrices = np.tile(np.eye(4), (count, 1, 1))
        else:
            with TemporaryDirectory(dir=Path.cwd()) as folder:
                matrices = read_matrices(self._register(scan, Path(folder)), *grids)
            # They lead to this run's first b=0 volume, which need not be its reference.
            matrices = own_matrices[np.argmax(scan.table.is_b0)] @ matrices
        # A repeat has the run's protocol, and so its distortion.
        displacements = [own and own.for_scan(*grids)] * count
        moved, table, fitted = correct_series(
            scan.data, scan.table, matrices, grids, displacements, mask, self.inputs.num_threads
        )
        return AlignedRun(moved[mask], table.bvecs, fitted[mask])

    def _register(self, scan: Scan, folder: Path) -> list[str]:
        """The steps that a run itself goes through, so that a repeat is treated no differently."""
        inputs = self.inputs
        dwi, bval, bvec = (str(folder / f"repeat.{extension}") for extension in ("nii.gz", "bval", "bvec"))
        save_like(dwi, scan.data, scan.image)
        write_gradients(scan.table, bval, bvec)
        common = {"dwi": dwi, "bval": bval, "bvec": bvec, "b0_threshold": inputs.b0_threshold}
        common["num_threads"] = inputs.num_threads
        align = AlignRepeat(
            **common, backend=inputs.backend, reference=inputs.reference, reference_mask=inputs.mask
        )
        if inputs.correct_motion:
            mask = BrainMask(**common).run(cwd=folder).outputs.mask
            motion = EstimateMotion(**common, backend=inputs.backend, mask=mask)
            align.inputs.matrices = motion.run(cwd=folder).outputs.matrices
        (folder / "aligned").mkdir()
        return list(align.run(cwd=folder / "aligned").outputs.matrices)
