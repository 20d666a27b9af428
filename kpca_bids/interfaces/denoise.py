"""The denoisers and the noise map, for any Nipype workflow."""

from typing import Any, ClassVar

from nipype.interfaces.base import File, TraitedSpec, traits

from kpca_bids.arrays import Array
from kpca_bids.audit import audit
from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.denoise import METHODS, NOISE_METHODS, DenoiseResult, denoise, estimate_noise
from kpca_bids.denoise.prepare import DEFAULT_NOISE_METHOD
from kpca_bids.interfaces.base import FileInterface, Outputs, ThreadedInputSpec, save_images
from kpca_bids.io.bids import names
from kpca_bids.io.gradients import read_bvals
from kpca_bids.io.images import Image, voxel_size
from kpca_bids.io.maps import load_mask, load_noise_map
from kpca_bids.io.scan import load_scan, load_signal


class _SeriesInputSpec(ThreadedInputSpec):
    dwi = File(exists=True, mandatory=True, desc="4-D diffusion series, before any interpolation")
    bval = File(exists=True, desc="b-values, in FSL's format")
    bvec = File(exists=True, requires=["bval"], desc="b-vectors; with them, computed traces are recognised")
    b0_threshold = traits.Float(B0_THRESHOLD, usedefault=True, desc="highest b-value that counts as b=0")
    noise_method = traits.Enum(
        *NOISE_METHODS, desc="how to map the noise; by default, the denoiser's own way"
    )
    patch_size = traits.Union(
        traits.Int,
        traits.Tuple(traits.Int, traits.Int, traits.Int),
        desc="one size in voxels, or three; by default it follows from the data",
    )
    rician = traits.Bool(False, usedefault=True, desc="allow for the noise floor of magnitude data")


class _NoiseMapInputSpec(_SeriesInputSpec):
    method = traits.Enum(*METHODS, usedefault=True, desc="the denoiser whose default map is wanted")


class _NoiseMapOutputSpec(TraitedSpec):
    sigma = File(exists=True, desc="the noise's standard deviation, per real channel")
    correlation = traits.List(traits.Float, desc="correlation of neighbouring voxels' noise, along each axis")
    noise_method = traits.Str(desc="how the noise was mapped")


class NoiseMap(FileInterface):
    """Map the noise's standard deviation. Passing the map to a denoiser gives that denoiser's own result.

    Examples
    --------
    >>> from pathlib import Path
    >>> outputs = NoiseMap(dwi="dwi.nii.gz", bval="dwi.bval").run().outputs
    >>> Path(outputs.sigma).name, outputs.noise_method
    ('dwi_sigma.nii.gz', 'eigen')
    """

    input_spec = _NoiseMapInputSpec
    output_spec = _NoiseMapOutputSpec

    def _run(self) -> Outputs:
        data, image, keywords = _load_series(self.inputs)
        noise = estimate_noise(data, method=self.inputs.method, **keywords)
        return save_images(image, _prefix(image), sigma=noise.sigma) | {
            "correlation": [float(value) for value in noise.correlation],
            "noise_method": self.inputs.noise_method or DEFAULT_NOISE_METHOD[self.inputs.method],
        }


class _DenoiseInputSpec(_SeriesInputSpec):
    sigma = File(exists=True, xor=["noise_method"], desc="noise map to use; by default it is estimated")
    sigma_method = traits.Str(desc="how `sigma` was made, for `parameters`; by default it says given")
    mask = File(exists=True, desc="denoise only these voxels")
    seed = traits.Range(low=0, value=0, usedefault=True, desc="seed of the random numbers")
    mem_gb = traits.Float(nohash=True, desc="memory limit; the result does not depend on it")
    poses = traits.List(
        traits.List(traits.Float), desc="the head's pose in each volume, as `denoise` takes it"
    )


class _DenoiseOutputSpec(_NoiseMapOutputSpec):
    dwi = File(exists=True, desc="the denoised series: float32, on the input's grid")
    parameters = traits.Dict(desc="the method and all that it chose, ready for a JSON sidecar")
    warnings = traits.List(traits.Str, desc="what the user should know about this result")


class _PaperOutputSpec(_DenoiseOutputSpec):
    width = File(exists=True, desc="the kernel width that SURE chose for each voxel")
    rank = File(exists=True, desc="the rank that SURE chose for each voxel")


class _Denoise(FileInterface):
    input_spec = _DenoiseInputSpec
    output_spec = _DenoiseOutputSpec
    _method: ClassVar[str]

    def _run(self) -> Outputs:
        inputs = self.inputs
        data, image, keywords = _load_series(inputs)
        result = denoise(
            data,
            method=self._method,
            sigma=load_noise_map(inputs.sigma, image) if inputs.sigma else None,
            mask=load_mask(inputs.mask, image) if inputs.mask else None,
            seed=inputs.seed,
            mem_gb=inputs.mem_gb or None,
            poses=inputs.poses or None,
            **keywords,
        )
        if inputs.sigma and inputs.sigma_method:
            result.parameters["noise_method"] = inputs.sigma_method
        return save_result(result, image, _prefix(image)) | {
            "noise_method": result.parameters["noise_method"]
        }


class KPCADenoise(_Denoise):
    """Denoise a diffusion series with the default kernel PCA method, ``kpca``.

    Examples
    --------
    >>> from pathlib import Path
    >>> outputs = KPCADenoise(dwi="dwi.nii.gz", bval="dwi.bval", num_threads=2).run().outputs
    >>> Path(outputs.dwi).name
    'dwi_denoised.nii.gz'
    """

    _method = "kpca"


class PaperKPCADenoise(_Denoise):
    """Denoise a diffusion series with the published kernel PCA algorithm, ``kpca-paper``.

    Examples
    --------
    >>> from pathlib import Path
    >>> outputs = PaperKPCADenoise(dwi="dwi.nii.gz", bval="dwi.bval", patch_size=3).run().outputs
    >>> Path(outputs.rank).name
    'dwi_rank.nii.gz'
    """

    output_spec = _PaperOutputSpec
    _method = "kpca-paper"


class MPPCADenoise(_Denoise):
    """Denoise a diffusion series with Marchenko-Pastur PCA, ``mppca``: the paper's baseline.

    Examples
    --------
    >>> MPPCADenoise(dwi="dwi.nii.gz", patch_size=5).run().outputs.parameters["patch_size"]
    [5, 5, 5]
    """

    _method = "mppca"


DENOISERS = {denoiser._method: denoiser for denoiser in (KPCADenoise, PaperKPCADenoise, MPPCADenoise)}


def _load_series(inputs: Any) -> tuple[Array, Image, dict[str, Any]]:
    """Load the series, and gather the keywords that `denoise` and `estimate_noise` share."""
    keywords: dict[str, Any] = {
        "noise_method": inputs.noise_method or None,
        "b0_threshold": inputs.b0_threshold,
        "patch_size": inputs.patch_size or None,
        "rician": inputs.rician,
        "overwrite": True,
        "nthreads": inputs.num_threads,
    }
    if inputs.bvec:
        scan = load_scan(inputs.dwi, inputs.bval, inputs.bvec, b0_threshold=inputs.b0_threshold)
        data, image = scan.data, scan.image
        # A trace that the scanner computed has no noise of its own; a measured one is denoised.
        found = audit(data, scan.table) if scan.table.is_trace.any() else None
        keywords.update(bvals=(found or scan).table.bvals, exclude=~found.kept if found else None)
    else:
        data, image = load_signal(inputs.dwi)
        keywords.update(bvals=read_bvals(inputs.bval) if inputs.bval else None)
    return data, image, keywords | {"voxel_size": voxel_size(image)}


def save_result(result: DenoiseResult, image: Image, prefix: str) -> Outputs:
    """Give what a denoiser made as outputs. The files' names start with `prefix`."""
    correlation = [float(value) for value in result.correlation]
    return save_images(image, prefix, sigma=result.sigma, width=result.width, rank=result.rank) | {
        "dwi": save_images(image, prefix, denoised=result.data)["denoised"],
        "correlation": correlation,
        "parameters": result.parameters | {"noise_correlation": correlation},
        "warnings": list(result.warnings),
    }


def _prefix(image: Image) -> str:
    """Start an output's name so that it cannot be the input, even when both are in the current folder."""
    return names.beside(str(image.get_filename()), ".nii").stem + "_"
