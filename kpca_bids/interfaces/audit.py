"""Audit a run's volumes before the other steps, and give the denoised series the input's volumes back."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, SimpleInterface, TraitedSpec, traits
from threadpoolctl import threadpool_limits

from kpca_bids.arrays import Array
from kpca_bids.audit import audit
from kpca_bids.audit.slices import slice_stack
from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.interfaces.base import VersionedInputSpec
from kpca_bids.io.geometry import geometry_warnings
from kpca_bids.io.gradients import read_gradients, write_gradients
from kpca_bids.io.images import Image, is_complex, load_data, save_like, value_step
from kpca_bids.io.scan import load_signal
from kpca_bids.voxels import finite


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


class AuditScan(SimpleInterface):
    """Read a run in full, hold each volume to its row of the table, and hand on clean files."""

    input_spec = _AuditScanInputSpec
    output_spec = _AuditScanOutputSpec

    def _run_interface(self, runtime: Any) -> Any:
        inputs, self._folder = self.inputs, Path(runtime.cwd)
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
        for prefix, rows in {"": found.table.take(found.kept), "whole_": found.table}.items():
            paths = {end: str(self._folder / f"{prefix}dwi.{end}") for end in ("bval", "bvec")}
            write_gradients(rows, **paths)
            self._results.update({prefix + end: path for end, path in paths.items()})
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
        return runtime

    def _save(self, name: str, values: Array, like: Image) -> None:
        self._results[name] = str(self._folder / f"{name}.nii.gz")
        save_like(self._results[name], values, like)


class _RestoreSeriesInputSpec(VersionedInputSpec):
    dwi = File(exists=True, mandatory=True, desc="the measurements, denoised")
    audit = traits.Dict(mandatory=True, desc="the output of AuditScan, or of MendSlices after it")
    set_aside = File(exists=True, desc="the output of AuditScan")
    acquired_slices = File(exists=True, desc="the output of MendSlices")


class _RestoreSeriesOutputSpec(TraitedSpec):
    whole_dwi = File(exists=True, desc="the denoised series with the input's volumes, order and scale")


class RestoreSeries(SimpleInterface):
    """Put back the volumes and the gains that `AuditScan` took out, and the slices that were replaced."""

    input_spec = _RestoreSeriesInputSpec
    output_spec = _RestoreSeriesOutputSpec

    def _run_interface(self, runtime: Any) -> Any:
        inputs, path = self.inputs, self.inputs.dwi
        others, gains = inputs.audit["VolumesSetAside"], inputs.audit.get("Gains")
        if others or gains or inputs.acquired_slices:
            data, image = load_signal(path)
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
            path = str(Path(runtime.cwd, "whole.nii.gz"))
            save_like(path, whole, image)
        self._results["whole_dwi"] = path
        return runtime
