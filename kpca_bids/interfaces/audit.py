"""Audit a run's volumes and slices before the other steps, and give the denoised series them back."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kpca_bids.audit import audit as audit_volumes
from kpca_bids.audit.api import findings_as_sidecar
from kpca_bids.audit.losses import mended_slices_finding, too_many_lost
from kpca_bids.audit.slices import find_bad_slices, slice_stack
from kpca_bids.audit.stripes import find_stripes
from kpca_bids.correct.motion.frame_search import find_frame
from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.interfaces.base import Outputs, here, save_images, save_table
from kpca_bids.interfaces.function import FilePath, gives
from kpca_bids.interfaces.scan import InputScan
from kpca_bids.io.bids.qc import write_table
from kpca_bids.io.geometry import geometry_warnings
from kpca_bids.io.gradients import read_gradients
from kpca_bids.io.images import is_complex, load_data, value_step, voxel_size
from kpca_bids.io.scan import load_signal
from kpca_bids.voxels import finite

_COLUMNS = ("volume", "slice", "kind", "signal", "residual")


@gives("dwi phase imag bval bvec kept set_aside whole_bval whole_bvec audit metrics warnings")
def audit_scan(
    dwi: FilePath,
    bval: FilePath,
    bvec: FilePath,
    phase: FilePath | None = None,
    imag: FilePath | None = None,
    metadata: Mapping[str, Any] = {},
    ignore_phase: bool = False,
    b0_threshold: float = B0_THRESHOLD,
) -> Outputs:
    """Read a run in full, hold each volume to its row of the table, and hand on the measurements.

    They are the volumes ``kept``, and the others are ``set_aside``. The ``whole_`` table lists both.
    """
    data, image = load_signal(dwi, imag=imag, ignore_phase=ignore_phase)
    table = read_gradients(bval, bvec, volumes=data.shape[3], b0_threshold=b0_threshold)
    named = image.header.get_dim_info()[2]
    found = audit_volumes(data, table, step=value_step(image), metadata=metadata, header_axis=named)
    outputs = save_table(found.table.take(found.kept)) | save_table(found.table, "whole_")
    outputs |= {
        "dwi": dwi,
        "phase": phase,
        "imag": imag,
        "kept": np.flatnonzero(found.kept).tolist(),
        "audit": found.as_sidecar(),
        "metrics": {"volumes_set_aside": int(np.sum(~found.kept)), "sigma_noise_volumes": found.noise_sigma},
        "warnings": [*table.warnings, *geometry_warnings(dwi), *found.findings],
    }
    is_plain = image.shape == data.shape and not (imag or is_complex(image))
    if not found.kept.all():
        others = data[..., ~found.kept]
        outputs |= save_images(image, set_aside=np.abs(others) if np.iscomplexobj(others) else others)
    if found.changes_series or not (is_plain or np.iscomplexobj(data)):
        outputs |= save_images(image, dwi=found.measurements(data)) | {"imag": None}
    del data
    if phase and not (found.kept.all() or ignore_phase):
        outputs |= save_images(image, phase=load_signal(phase)[0][..., found.kept])
    return outputs


@gives("dwi acquired_slices bad_slices slice_signal poses audit metrics warnings")
def mend_slices(scan: InputScan, audit: Mapping[str, Any]) -> Outputs:
    """Find the head's ``poses``, and put a prediction in place of each slice that lies far from it.

    ``slice_signal`` is each slice's signal over its prediction, as (slices, volumes).
    """
    data, table, aside = scan.data, scan.table, audit["VolumesSetAside"]
    frame = find_frame(data, voxel_size(scan.image))
    bad = find_bad_slices(data, frame.matrices, "ijk".index(audit["SliceAxis"]))
    numbers = np.delete(np.arange(data.shape[3] + len(aside)), aside).tolist()
    rows = [
        (numbers[volume], z, bad.kind(volume, z), bad.level[z, volume], bad.pattern[z, volume])
        for volume, z in bad.places
    ]
    outputs = {"dwi": scan.image.get_filename(), "poses": frame.poses.tolist()}
    outputs |= {"slice_signal": here("signal.npy"), "bad_slices": here("bad_slices.tsv")}
    places, findings, section = [row[:2] for row in rows], [], dict(audit)
    if rows:
        np.save("acquired.npy", bad.mend(data))
        outputs |= save_images(scan.image, dwi=data) | {"acquired_slices": here("acquired.npy")}
        findings.append(mended_slices_finding(places, too_many_lost(bad.where, table)))
        section["BadSlices"] = [list(row[:3]) for row in rows]
    findings += find_stripes(data, table, bad.axis)
    section["Findings"] = audit["Findings"] + findings_as_sidecar(findings)
    np.save("signal.npy", bad.level)
    write_table(Path("bad_slices.tsv"), (dict(zip(_COLUMNS, row, strict=True)) for row in rows), _COLUMNS)
    weighted = bad.where[:, ~table.is_b0]
    metrics = {
        "dropped_slice_count": len(rows),
        "dropped_slices": [f"volume {volume} slice {index}" for volume, index in places],
        "outlier_slices_percent": float(100 * weighted.sum() / max(weighted.size, 1)),
    }
    return outputs | {"audit": section, "metrics": metrics, "warnings": findings}


@gives("whole_dwi")
def restore_series(
    dwi: FilePath,
    audit: Mapping[str, Any],
    set_aside: FilePath | None = None,
    acquired_slices: FilePath | None = None,
) -> Outputs:
    """Give the denoised series the input's volumes, scale and slices back. Later steps go on without them."""
    others, gains = audit["VolumesSetAside"], audit.get("Gains")
    if not (others or gains or acquired_slices):
        return {"whole_dwi": dwi}
    data, image = load_signal(dwi)
    whole = np.empty((*data.shape[:3], data.shape[3] + len(others)), np.float32, order="F")
    for volume, place in zip(data.T, np.delete(np.arange(whole.shape[3]), others), strict=True):
        whole[..., place] = volume.T * (gains[place] if gains else 1)
    if acquired_slices:
        stack = slice_stack(whole, "ijk".index(audit["SliceAxis"]))
        for (volume, index, _), values in zip(audit["BadSlices"], np.load(acquired_slices), strict=True):
            # Values that were not finite are 0 throughout a denoised series.
            stack[volume, index] = finite(values) * (gains[volume] if gains else 1)
    if others:
        # Not `load_signal`, which refuses an image that is blank.
        whole[..., others] = load_data(str(set_aside))[0]
    return save_images(image, whole_dwi=whole)
