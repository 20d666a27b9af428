"""Phase correction, for any Nipype workflow."""

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from kpca_bids.denoise.phase.correction import correct_phase
from kpca_bids.errors import InputError
from kpca_bids.interfaces.base import FileInterface, Outputs, ThreadedInputSpec, save_images
from kpca_bids.interfaces.function import FilePath, gives
from kpca_bids.io.scan import load_signal


class ComplexInputSpec(ThreadedInputSpec):
    dwi = File(exists=True, mandatory=True, desc="a complex image, or its magnitude or real part")
    phase = File(exists=True, xor=["imag"], desc="the phase, in radians, -4096 to 4094 or 0 to 4095")
    imag = File(exists=True, xor=["phase"], desc="the imaginary part")


class _CorrectPhaseInputSpec(ComplexInputSpec):
    phase_units = traits.Str(
        desc="Units from the phase's sidecar, for a phase whose range does not tell them"
    )


class _CorrectPhaseOutputSpec(TraitedSpec):
    dwi = File(exists=True, desc="the real part once the background phase is removed: its noise is Gaussian")
    parameters = traits.Dict(desc="the filter's width and what the imaginary part shows, for a JSON sidecar")
    warnings = traits.List(traits.Str, desc="what the user should know about this result")


class CorrectPhase(FileInterface):
    """Turn a complex 4-D series into a real one without a noise floor, ready for any of the denoisers.

    Examples
    --------
    >>> from pathlib import Path
    >>> outputs = CorrectPhase(dwi="mag.nii.gz", phase="phase.nii.gz").run().outputs
    >>> Path(outputs.dwi).name
    'real.nii.gz'
    """

    input_spec = _CorrectPhaseInputSpec
    output_spec = _CorrectPhaseOutputSpec

    def _run(self) -> Outputs:
        inputs = self.inputs
        return remove_phase(
            inputs.dwi,
            inputs.phase or None,
            inputs.imag or None,
            inputs.phase_units or None,
            inputs.num_threads,
        )


@gives("dwi parameters warnings")
def remove_phase(
    dwi: FilePath,
    phase: FilePath | None = None,
    imag: FilePath | None = None,
    phase_units: str | None = None,
    nthreads: int = 1,
) -> Outputs:
    """Do what `CorrectPhase` does, as a step of the app."""
    data, image = load_signal(dwi, phase=phase, imag=imag, phase_units=phase_units)
    if not np.iscomplexobj(data):
        raise InputError(f"{dwi} is not complex. Give its phase or its imaginary part as well.")
    result = correct_phase(data, nthreads=nthreads)
    real = save_images(image, real=result.real)["real"]
    return {"dwi": real, "parameters": result.parameters, "warnings": list(result.warnings)}
