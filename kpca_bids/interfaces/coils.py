"""Multi-coil denoising, for any Nipype workflow."""

from nipype.interfaces.base import File, TraitedSpec, traits

from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.denoise import METHODS
from kpca_bids.denoise.coils.joint import denoise_coils
from kpca_bids.errors import about
from kpca_bids.interfaces.base import FileInterface, Outputs, save_images
from kpca_bids.interfaces.phase import ComplexInputSpec
from kpca_bids.io.coils import load_coil_scan
from kpca_bids.io.images import voxel_size

_FILES = ("phase", "imag", "bval", "mask", "noise_scan", "covariance")


class _CoilDenoiseInputSpec(ComplexInputSpec):
    kspace = traits.Bool(False, usedefault=True, desc="dwi is fully sampled, centred Cartesian k-space")
    bval = File(exists=True, desc="b-values, one a volume")
    b0_threshold = traits.Float(B0_THRESHOLD, usedefault=True, desc="b-values up to this count as b=0")
    noise_scan = File(exists=True, xor=["covariance"], desc="complex noise, with the coils on its last axis")
    covariance = File(exists=True, xor=["noise_scan"], desc="the noise's covariance between coils, as text")
    whiten = traits.Bool(True, usedefault=True, desc="whiten the coils; by default from the background")
    method = traits.Enum(*METHODS, usedefault=True, desc="the denoiser")
    patch_size = traits.Union(
        traits.Int, traits.Tuple(traits.Int, traits.Int, traits.Int), desc="by default 7×7 on a single slice"
    )
    mask = File(exists=True, desc="where to denoise")
    keep_coils = traits.Bool(False, usedefault=True, desc="also write the denoised coil images")
    seed = traits.Range(low=0, value=0, usedefault=True, desc="of the random numbers")


class _CoilDenoiseOutputSpec(TraitedSpec):
    dwi = File(exists=True, desc="the denoised coils' root sum of squares, 4-D")
    sigma = File(exists=True, desc="the noise that the sum would have had without denoising")
    coils = File(exists=True, desc="with keep_coils, the denoised coil images, complex and 5-D")
    parameters = traits.Dict(desc="what was done, for a JSON sidecar")
    warnings = traits.List(traits.Str, desc="what the user should know about this result")


class CoilDenoise(FileInterface):
    """Denoise coils and directions together. The input's axes are (x, y, slice, volume, coil).

    Examples
    --------
    >>> from pathlib import Path
    >>> outputs = CoilDenoise(dwi="kspace.nii.gz", kspace=True, noise_scan="noise.nii.gz").run().outputs
    >>> Path(outputs.dwi).name
    'denoised_dwi.nii.gz'
    """

    input_spec = _CoilDenoiseInputSpec
    output_spec = _CoilDenoiseOutputSpec

    def _run(self) -> Outputs:
        inputs = self.inputs
        scan = load_coil_scan(inputs.dwi, **{name: getattr(inputs, name) or None for name in _FILES})
        with about(inputs.dwi):
            result = denoise_coils(
                scan.coils,
                scan.bvals,
                kspace=inputs.kspace,
                covariance=scan.covariance,
                noise_scan=scan.noise_scan,
                whiten=inputs.whiten,
                method=inputs.method,
                mask=scan.mask,
                patch_size=inputs.patch_size or None,
                voxel_size=voxel_size(scan.image),
                b0_threshold=inputs.b0_threshold,
                seed=inputs.seed,
                nthreads=inputs.num_threads,
                overwrite=True,
            )
        coils = result.coils if inputs.keep_coils else None
        saved = save_images(scan.image, "denoised_", dwi=result.data, sigma=result.sigma, coils=coils)
        return saved | {"parameters": result.parameters, "warnings": list(result.warnings)}
