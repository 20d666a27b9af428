"""Audit a run's volumes and slices before the other steps, and give the denoised series them back."""

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits
from threadpoolctl import threadpool_limits

from kpca_bids.arrays import Array
from kpca_bids.audit import audit
from kpca_bids.audit.api import findings_as_sidecar
from kpca_bids.audit.losses import mended_slices_finding, too_many_lost
from kpca_bids.audit.slices import BadSlices, find_bad_slices, slice_stack
from kpca_bids.audit.stripes import find_stripes
from kpca_bids.correct.motion.frame import HeadFrame
from kpca_bids.correct.motion.frame_search import find_frame
from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.interfaces.base import FileInterface, VersionedInputSpec
from kpca_bids.interfaces.scan import ScanInputSpec, ScanInterface
from kpca_bids.io.bids.qc import write_table
from kpca_bids.io.geometry import geometry_warnings
from kpca_bids.io.gradients import GradientTable, read_gradients
from kpca_bids.io.images import Image, is_complex, load_data, value_step, voxel_size
from kpca_bids.io.scan import load_signal
from kpca_bids.voxels import finite

_COLUMNS = ("volume", "slice", "kind", "signal", "residual")


class _AuditScanInputSpec(VersionedInputSpec):
    dwi = File(exists=True, mandatory=True, desc="the series; its magnitude or real part if in two files")
    bval = File(exists=True, mandatory=True, desc="b-values, as the user saved them")
    bvec = File(exists=True, mandatory=True, desc="b-vectors, as the user saved them")
    phase = File(exists=True, desc="the phase")
    imag = File(exists=True, desc="the imaginary part")
    sidecar = traits.Dict(usedefault=True, desc="for fields that give each volume a contrast of its own")
    ignore_phase = traits.Bool(False, usedefault=True, desc="reduce complex data to its magnitude")
    b0_threshold = traits.Float(B0_THRESHOLD, usedefault=True, desc="highest b-value that counts as b=0")


class _AuditScanOutputSpec(TraitedSpec):
    dwi = File(exists=True, desc="the measurements, repaired; the input itself if it is clean and plain")
    phase = File(exists=True, desc="their phase, if that is a file of its own")
    imag = File(exists=True, desc="their imaginary part, if that is a file of its own")
    bval = File(exists=True, desc="their b-values, as the signal shows them")
    bvec = File(exists=True, desc="their unit vectors")
    kept = traits.List(traits.Int, desc="their places in the input")
    set_aside = File(exists=True, desc="the other volumes, if there are any")
    whole_bval = File(exists=True, desc="the b-values of all the input's volumes")
    whole_bvec = File(exists=True, desc="the unit vectors of all the input's volumes")
    audit = traits.Dict(desc="what was found and done, for a sidecar")
    metrics = traits.Dict(desc="cells of the QC table")
    warnings = traits.List(traits.Str, desc="the findings")


class AuditScan(FileInterface):
    """Read a run in full, hold each volume to its row of the table, and hand on clean files."""

    input_spec = _AuditScanInputSpec
    output_spec = _AuditScanOutputSpec

    def _run(self) -> None:
        inputs = self.inputs
        data, image = load_signal(inputs.dwi, imag=inputs.imag or None, ignore_phase=inputs.ignore_phase)
        table = read_gradients(
            inputs.bval, inputs.bvec, volumes=data.shape[3], b0_threshold=inputs.b0_threshold
        )
        with threadpool_limits(1):
            found = audit(
                data,
                table,
                step=value_step(image),
                metadata=inputs.sidecar,
                header_axis=image.header.get_dim_info()[2],
            )
        self._save_table(found.table.take(found.kept))
        self._save_table(found.table, "whole_")
        self._results.update(
            dwi=inputs.dwi,
            phase=inputs.phase,
            kept=np.flatnonzero(found.kept).tolist(),
            audit=found.as_sidecar(),
            metrics={"volumes_set_aside": int(np.sum(~found.kept)), "sigma_noise_volumes": found.noise_sigma},
            warnings=[*table.warnings, *geometry_warnings(inputs.dwi), *found.findings],
        )

        is_plain = image.shape == data.shape and not (inputs.imag or is_complex(image))
        if not found.kept.all():
            others = data[..., ~found.kept]
            self._save("set_aside", np.abs(others) if np.iscomplexobj(others) else others, image)
        if found.changes_series or not (is_plain or np.iscomplexobj(data)):
            self._save("dwi", found.measurements(data), image)
        else:
            self._results["imag"] = inputs.imag
        del data
        if inputs.phase and not (found.kept.all() or inputs.ignore_phase):
            self._save("phase", load_signal(inputs.phase)[0][..., found.kept], image)


class _MendSlicesInputSpec(ScanInputSpec):
    audit = traits.Dict(mandatory=True, desc="the output of AuditScan")


class _MendSlicesOutputSpec(TraitedSpec):
    dwi = File(exists=True, desc="the series with predictions for its bad slices; the input if it has none")
    acquired_slices = File(exists=True, desc="the bad slices as they were, if there are any")
    bad_slices = File(exists=True, desc="their table")
    slice_signal = File(exists=True, desc="each slice's signal over its prediction, as (slices, volumes)")
    poses = traits.List(desc="where the head lay in each volume, for the denoiser")
    audit = traits.Dict(desc="the input, with what this step found")
    metrics = traits.Dict(desc="cells of the QC table")
    warnings = traits.List(traits.Str, desc="the findings")


class MendSlices(ScanInterface):
    """Find the slices that lie far from what the other volumes predict, and put the prediction there."""

    input_spec = _MendSlicesInputSpec
    output_spec = _MendSlicesOutputSpec

    def _process(self, data: Array, table: GradientTable, image: Image) -> None:
        audit = dict(self.inputs.audit)
        frame, bad = search_slices(data, image, "ijk".index(audit["SliceAxis"]))
        aside = audit["VolumesSetAside"]
        rows = _rows(bad, np.delete(np.arange(data.shape[3] + len(aside)), aside))
        places, findings = [row[:2] for row in rows], []
        self._results["dwi"] = self.inputs.dwi
        if rows:
            np.save(self._path("acquired_slices", "acquired.npy"), bad.mend(data))
            self._save("dwi", data, image)
            findings.append(mended_slices_finding(places, too_many_lost(bad.where, table)))
            audit["BadSlices"] = [list(row[:3]) for row in rows]
        findings += find_stripes(data, table, bad.axis)
        np.save(self._path("slice_signal", "signal.npy"), bad.level)
        records = [dict(zip(_COLUMNS, row, strict=True)) for row in rows]
        write_table(self._path("bad_slices", "bad_slices.tsv"), records, _COLUMNS)
        weighted = bad.where[:, ~table.is_b0]
        metrics = {
            "dropped_slice_count": len(rows),
            "dropped_slices": [f"volume {volume} slice {index}" for volume, index in places],
            "outlier_slices_percent": float(100 * weighted.sum() / max(weighted.size, 1)),
        }
        audit["Findings"] = audit["Findings"] + findings_as_sidecar(findings)
        self._results.update(poses=frame.poses.tolist(), audit=audit, metrics=metrics, warnings=findings)


def search_slices(data: Array, image: Image, axis: int) -> tuple[HeadFrame, BadSlices]:
    """Find the head's motion, and then the bad slices."""
    frame = find_frame(data, voxel_size(image))
    return frame, find_bad_slices(data, frame.matrices, axis)


def _rows(bad: BadSlices, numbers: Array) -> list[tuple[int, int, str, float, float]]:
    """The table's rows. `numbers` are the volumes' places in the input."""
    return [
        (int(numbers[volume]), z, bad.kind(volume, z), bad.level[z, volume], bad.pattern[z, volume])
        for volume, z in bad.places
    ]


class _RestoreSeriesInputSpec(VersionedInputSpec):
    dwi = File(exists=True, mandatory=True, desc="the measurements, denoised")
    audit = traits.Dict(mandatory=True, desc="the output of AuditScan, or of MendSlices after it")
    set_aside = File(exists=True, desc="the output of AuditScan")
    acquired_slices = File(exists=True, desc="the output of MendSlices")


class _RestoreSeriesOutputSpec(TraitedSpec):
    whole_dwi = File(exists=True, desc="the denoised series with the input's volumes, order and scale")


class RestoreSeries(FileInterface):
    """Put back the volumes and the gains that `AuditScan` took out, and the slices that were replaced."""

    input_spec = _RestoreSeriesInputSpec
    output_spec = _RestoreSeriesOutputSpec

    def _run(self) -> None:
        inputs = self.inputs
        others, gains = inputs.audit["VolumesSetAside"], inputs.audit.get("Gains")
        if others or gains or inputs.acquired_slices:
            data, image = load_signal(inputs.dwi)
            whole = np.empty((*data.shape[:3], data.shape[3] + len(others)), np.float32, order="F")
            for volume, place in zip(data.T, np.delete(np.arange(whole.shape[3]), others), strict=True):
                whole[..., place] = volume.T * (gains[place] if gains else 1)
            if inputs.acquired_slices:
                stack = slice_stack(whole, "ijk".index(inputs.audit["SliceAxis"]))
                places = inputs.audit["BadSlices"]
                for (volume, index, _), values in zip(places, np.load(inputs.acquired_slices), strict=True):
                    # Values that were not finite are 0 throughout a denoised series.
                    stack[volume, index] = finite(values) * (gains[volume] if gains else 1)
            if others:
                # Not `load_signal`, which refuses an image that is blank.
                whole[..., others] = load_data(inputs.set_aside)[0]
            self._save("whole_dwi", whole, image)
        else:
            self._results["whole_dwi"] = inputs.dwi
