"""Measure one run, and draw its figures."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, isdefined, traits

from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.motion.frame import HeadFrame
from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.evaluate import quality
from kpca_bids.evaluate.measurement.estimates import Measurement
from kpca_bids.evaluate.measurement.methods import measure_method, volume_scales
from kpca_bids.evaluate.pair import ScanPair
from kpca_bids.evaluate.peaks import coherence
from kpca_bids.evaluate.verdict import judge
from kpca_bids.interfaces.base import FileInterface, ThreadedInputSpec, VersionedInputSpec
from kpca_bids.interfaces.quality.region import BrainRegion
from kpca_bids.io.bids.qc import read_table
from kpca_bids.io.gradients import GradientTable, read_bvals
from kpca_bids.io.images import load_data, voxel_size
from kpca_bids.io.scan import Scan, load_scan, load_signal
from kpca_bids.models.requirements import tensor_skip_reason
from kpca_bids.models.tensor import TensorMaps, fit_tensor
from kpca_bids.reports import fibre_figures, input_figures, run_figures
from kpca_bids.reports.figure import Figure, figures_name, save_figures


class EvidenceInputSpec(VersionedInputSpec):
    """What names, outlines and describes a run."""

    stem = traits.Str(mandatory=True, desc="the run's entities, which name the outputs")
    mask = File(exists=True, mandatory=True, desc="the brain mask")
    bval = File(exists=True, mandatory=True, desc="b-values")
    bvec = File(exists=True, mandatory=True, desc="b-vectors")
    b0_threshold = traits.Float(B0_THRESHOLD, usedefault=True, desc="the highest b-value that counts as b=0")
    audit = traits.Dict(usedefault=True, desc="the Audit section of the run's sidecars")


class ModelsInputSpec(EvidenceInputSpec):
    """What motion correction and the fits gave."""

    metadata = traits.Dict(usedefault=True, desc="the scan's sidecar")
    whole_bval = File(exists=True, desc="the b-values of all the input's volumes, which name its protocol")
    fit_mask = File(exists=True, desc="the mask of the corrected head, in which the models were fitted")
    motion_tsv = File(exists=True, desc="each volume's motion")
    fa = File(exists=True, requires=["md", "v1", "wm_mask"], desc="fractional anisotropy")
    md = File(exists=True, desc="mean diffusivity in mm²/s")
    v1 = File(exists=True, desc="the tensor's first eigenvector, in dtifit's frame")
    wm_mask = File(exists=True, desc="the white-matter mask")
    peaks = File(exists=True, requires=["fa"], desc="three fibre peaks, in world space")
    fod = File(exists=True, requires=["peaks"], desc="the fODF, in MRtrix's basis")


class _MeasureRunInputSpec(ModelsInputSpec, ThreadedInputSpec):
    raw = File(exists=True, mandatory=True, desc="exactly what the denoiser was given")
    denoised = File(exists=True, mandatory=True, desc="what it gave back")
    sigma = File(exists=True, mandatory=True, desc="the noise map that it used")
    rician = traits.Bool(False, usedefault=True, desc="whether the noise floor was removed")
    noise_correlation = traits.Any(desc="the noise's correlation between neighbours along each axis")
    parameters = traits.Dict(usedefault=True, desc="the denoiser's; with them, its effect is measured")
    partners = traits.Any(desc="the runs that were denoised with it, as JointDenoise lists them")
    resampled = traits.Bool(False, usedefault=True, desc="whether `raw` was corrected for motion")
    slice_signal = File(exists=True, desc="from MendSlices")
    acquired_slices = File(exists=True, desc="from MendSlices")
    phase = traits.Any(desc="the phase correction's parameters")
    fitted = traits.List(traits.Bool, desc="for each of the input's volumes, whether the models use it")
    weighted = traits.Bool(False, usedefault=True, desc="whether the tensor's least squares were weighted")


class EvidenceOutputSpec(TraitedSpec):
    """What goes into the QC table and the report."""

    metrics = traits.Dict(desc="cells of the run's QC table")
    figures = traits.List(File(exists=True), desc="files for the subject's figures folder")


class MeasureModels(FileInterface):
    """Measure and draw the motion and the fits, beside what a subclass finds in the series."""

    def _run(self) -> None:
        inputs = self.inputs
        region = BrainRegion(inputs.mask, inputs.audit)
        corrected = BrainRegion(inputs.fit_mask, inputs.audit) if inputs.fit_mask else region
        bvals = read_bvals(inputs.whole_bval or inputs.bval)
        shells = GradientTable(bvals, np.zeros((len(bvals), 3)), inputs.b0_threshold).shells
        metrics: dict[str, Any] = {
            "protocol": quality.name_protocol(shells, region.voxel_mm, inputs.metadata)
        }
        figures: list[Figure] = []
        # NaN and infinite voxels are counted, and are black in the pictures.
        with np.errstate(invalid="ignore", over="ignore"):
            for cells, drawn in (self._series(region), self._motion(), self._fibres(corrected)):
                metrics |= cells
                figures += drawn
        path = Path(figures_name(self.inputs.stem, "run")).absolute()
        save_figures(path, sorted(figures, key=lambda figure: figure.priority))
        verdict = judge(metrics)
        metrics = {"verdict": verdict.denoising, "flags": list(verdict.flags)} | metrics
        self._results.update(metrics=metrics, figures=[str(path)])

    def _series(self, region: BrainRegion) -> tuple[dict[str, Any], list[Figure]]:
        raise NotImplementedError

    def _raw_maps(self, region: BrainRegion) -> TensorMaps | None:
        return None

    def _within_runs(self, displacement: Array) -> Array:
        return displacement

    def _motion(self) -> tuple[dict[str, Any], list[Figure]]:
        if not isdefined(self.inputs.motion_tsv):
            return {}, []
        rows = read_table(Path(self.inputs.motion_tsv))
        motion = {name: np.array([row[name] for row in rows], dtype=float) for name in rows[0]}
        steps = {"framewise_displacement": self._within_runs(motion["framewise_displacement"])}
        return quality.motion_metrics(motion | steps), [input_figures.motion_figure(motion)]

    def _fibres(self, region: BrainRegion) -> tuple[dict[str, Any], list[Figure]]:
        inputs, slicer = self.inputs, region.slicer
        if not isdefined(inputs.fa):
            return {}, []
        fa, white_matter = region.load(inputs.fa), region.load(inputs.wm_mask) > 0
        md = quality.MD_UNITS * region.load(inputs.md)
        colours = fibre_figures.colour_fa(fa, region.load(inputs.v1), region.affine)
        figures = [
            fibre_figures.tensor_figure(fa, md, self._raw_maps(region), slicer),
            fibre_figures.colour_fa_figure({"": colours}, slicer),
        ]
        if not white_matter.any():
            return {}, figures
        metrics = {"fa_wm": float(np.median(fa[white_matter])), "md_wm": float(np.median(md[white_matter]))}
        if isdefined(inputs.peaks):
            peaks = region.load(inputs.peaks)
            if isdefined(inputs.fod):
                figures.append(
                    fibre_figures.fod_figure(region.load(inputs.fod), peaks, fa, white_matter, slicer)
                )
            if (kappa := coherence(peaks, white_matter)).size:
                metrics["kappa"] = float(kappa.mean())
        return metrics, figures


class MeasureRun(MeasureModels):
    """Compute the metrics and the verdict of a denoised run, and store the figures for its report."""

    input_spec = _MeasureRunInputSpec
    output_spec = EvidenceOutputSpec

    def _run(self) -> None:
        inputs = self.inputs
        self._scan = load_scan(
            inputs.raw, inputs.bval, inputs.bvec, ignore_phase=True, b0_threshold=inputs.b0_threshold
        )
        try:
            super()._run()
        finally:
            # Nipype keeps an interface after it has run.
            del self._scan

    @property
    def _set_aside(self) -> tuple[int, ...]:
        return tuple(self.inputs.audit.get("VolumesSetAside", ()))

    def _raw_maps(self, region: BrainRegion) -> TensorMaps | None:
        """The tensor of the raw scan, in the few slices that are drawn."""
        chosen = np.delete(self.inputs.fitted, list(self._set_aside)) if self.inputs.fitted else slice(None)
        data, table = self._scan.data[region.box][..., chosen], self._scan.table.take(chosen)
        if tensor_skip_reason(table, data.shape):
            return None
        shown = region.slicer.on_centre_cuts(region.load(self.inputs.mask) > 0)
        return fit_tensor(data, table, shown, weighted=self.inputs.weighted)

    def _series(self, region: BrainRegion) -> tuple[dict[str, Any], list[Figure]]:
        inputs, scan = self.inputs, self._scan
        denoised, sigma = (
            load_signal(inputs.denoised)[0],
            load_data(inputs.sigma)[0].reshape(scan.data.shape[:3]),
        )
        metrics = self._measure(scan, denoised, sigma, region.whole_mask).as_cells()
        box, shells = region.box, scan.table.shells
        pair = ScanPair(
            *(scan.data[box], denoised[box], sigma[box], region.mask, shells),
            rician=inputs.rician,
            origin=region.origin,
            scales=volume_scales(inputs.parameters, len(shells)),
            set_aside=self._set_aside,
            channels=inputs.parameters.get("channels", 1),
        )
        found = quality.assess(pair)
        metrics |= found.metrics
        metrics |= {
            "nonfinite_voxels": quality.count_nonfinite_voxels(scan.data),
            "rician": int(inputs.rician),
        }
        metrics |= quality.acquisition_metrics(inputs.metadata, inputs.noise_correlation or ())
        metrics |= quality.phase_metrics(inputs.phase or {})

        figures = run_figures.denoising_figures(pair, found, region.slicer)
        figures.append(region.mask_figure(denoised[..., shells.argmin()]))
        if pair.valid.any():
            metrics["neighbour_correlation"] = quality.neighbour_correlation(pair.raw, pair.valid, scan.table)
            figures.append(input_figures.brightness_figure(pair, inputs.audit.get("Gains", ())))
        if inputs.slice_signal and np.isfinite(levels := np.load(inputs.slice_signal)).any():
            figures.append(self._slices_figure(levels, pair.numbers, region))
        return metrics, figures

    def _slices_figure(self, levels: Array, numbers: Array, region: BrainRegion) -> Figure:
        bad = [(volume, index) for volume, index, _ in self.inputs.audit.get("BadSlices", ())]
        examples = []
        if bad:
            columns = np.searchsorted(numbers, [volume for volume, _ in bad])
            worst = int(np.abs(np.nan_to_num(levels[[z for _, z in bad], columns] - 1)).argmax())
            mended = self._scan.data[..., columns[worst]]
            acquired = mended.copy()
            np.moveaxis(acquired, region.slice_axis, 0)[bad[worst][1]] = np.load(self.inputs.acquired_slices)[
                worst
            ]
            examples = [input_figures.mended_strip(acquired, mended, bad[worst], region.whole_slicer)]
        return input_figures.slices_figure(levels, numbers, bad, examples)

    def _measure(self, scan: Scan, denoised: Array, sigma: Array, brain: Mask) -> Measurement:
        inputs = self.inputs
        if not inputs.parameters:
            return Measurement.refused("the denoiser is not known")
        if inputs.resampled:
            return Measurement.refused("resampling gave each volume a noise of its own")
        return measure_method(
            *(scan.data, denoised, sigma, inputs.parameters),
            shells=scan.table.shells,
            bvecs=scan.table.bvecs,
            brain=brain,
            voxel_size=voxel_size(scan.image),
            partners=(_load_partner(inputs.b0_threshold, *partner) for partner in inputs.partners or ()),
            nthreads=inputs.num_threads,
        )


def _load_partner(b0_threshold: float, dwi: str, bval: str, noise: float, poses: Any) -> tuple[Array, Array]:
    (data, image), bvals = load_signal(dwi), read_bvals(bval)
    data = HeadFrame(poses, data.shape, voxel_size(image)).aligned(data) if poses else data
    data /= noise or 1
    return data, bvals * (bvals > b0_threshold)
