"""Replace a run's bad slices before it is denoised."""

from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from kpca_bids.arrays import Array
from kpca_bids.audit.api import findings_as_sidecar
from kpca_bids.audit.losses import mended_slices_finding, too_many_lost
from kpca_bids.audit.slices import BadSlices, find_bad_slices
from kpca_bids.audit.stripes import find_stripes
from kpca_bids.correct.motion.frame import HeadFrame
from kpca_bids.correct.motion.frame_search import find_frame
from kpca_bids.interfaces.scan import ScanInputSpec, ScanInterface
from kpca_bids.io.bids.qc import write_table
from kpca_bids.io.gradients import GradientTable
from kpca_bids.io.images import Image, voxel_size

_COLUMNS = ("volume", "slice", "kind", "signal", "residual")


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
            np.save(self._path("acquired_slices", ".npy"), bad.mend(data))
            self._save("dwi", data, image)
            findings.append(mended_slices_finding(places, too_many_lost(bad.where, table)))
            audit["BadSlices"] = [list(row[:3]) for row in rows]
        findings += find_stripes(data, table, bad.axis)
        np.save(self._path("slice_signal", ".npy"), bad.level)
        records = [dict(zip(_COLUMNS, row, strict=True)) for row in rows]
        write_table(self._path("bad_slices", ".tsv"), records, _COLUMNS)
        weighted = bad.where[:, ~table.is_b0]
        metrics = {
            "dropped_slice_count": len(rows),
            "dropped_slices": [f"volume {volume} slice {index}" for volume, index in places],
            "outlier_slices_percent": float(100 * weighted.sum() / max(weighted.size, 1)),
        }
        audit["Findings"] = audit["Findings"] + findings_as_sidecar(findings)
        self._results.update(poses=frame.poses.tolist(), audit=audit, metrics=metrics, warnings=findings)

    def _path(self, output: str, extension: str) -> Path:
        path = Path(output + extension).absolute()
        self._results[output] = str(path)
        return path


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
