"""Write phantoms as a BIDS dataset, with their truth under ``derivatives/truth``."""

from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from kpca_bids import __version__
from kpca_bids.arrays import Array
from kpca_bids.denoise.coils.kspace import to_kspace
from kpca_bids.errors import InputError
from kpca_bids.evaluate.phantom.coils import CoilPhantom, make_coil_phantom
from kpca_bids.evaluate.phantom.protocols import PhantomRun, make_protocol
from kpca_bids.evaluate.phantom.scan import ECHO_TIME, READOUT_TIME, Noise, Phantom, Tissue
from kpca_bids.io.atomic import write_json, write_text
from kpca_bids.io.coils import write_covariance
from kpca_bids.io.gradients import GradientTable, write_gradients
from kpca_bids.io.images import save_like

_NOISE_OF_KIND: dict[str, Noise] = {
    "magnitude": "rician",
    "real": "gaussian",
    "mag-phase": "complex",
    "mag-phase-mrad": "complex",
    "real-imag": "complex",
    "complex": "complex",
}
KINDS = (*_NOISE_OF_KIND, "coils", "kspace")
DEMO_SHAPE = (52, 62, 32)
_ACQUISITION = {
    "PhaseEncodingDirection": "j-",
    "TotalReadoutTime": READOUT_TIME,
    "EchoTime": ECHO_TIME,
    "RepetitionTime": 4.0,
}
_README = """\
Synthetic diffusion MRI, written by kpca-phantom. No person was scanned.

derivatives/truth holds each subject's noise-free signal, noise level, brain mask, tissue labels and
fibre directions. The runs of one subject are repeats: the same head with new noise.
"""


def write_phantom_dataset(
    out_dir: str | Path,
    *,
    subjects: int = 1,
    sessions: int = 0,
    runs: int = 1,
    shape: tuple[int, int, int] = DEMO_SHAPE,
    kind: str = "magnitude",
    protocol: str = "shells",
    voxel_size: tuple[float, float, float] = (3.0, 3.0, 3.0),
    seed: int = 0,
    **options: Any,
) -> list[Path]:
    """Write a valid BIDS dataset of subjects ``01``, ``02``, ..., and return each run's main image.

    Files of the same names are replaced. Names carry ``ses-`` if `sessions` is above 0, and ``run-`` if
    `runs` is above 1. BIDS cannot hold the kinds ``coils`` and ``kspace``, so those go to ``sourcedata``, and
    the dataset itself gets their root sum of squares. `options` are those of `make_phantom` or
    `make_coil_phantom`.
    """
    if kind not in KINDS:
        raise InputError(f"Unknown kind of phantom {kind!r}: choose from {', '.join(KINDS)}.")
    if protocol != "shells" and (runs > 1 or kind not in _NOISE_OF_KIND):
        raise InputError(f"The protocol {protocol} has neither repeats nor coils. Leave those out.")
    root, images = Path(out_dir), []
    for count, (subject, session, run) in enumerate(
        product(range(subjects), range(sessions or 1), range(runs))
    ):
        name = f"sub-{subject + 1:02d}"
        levels = [name, f"ses-{session + 1}"] if sessions else [name]
        stem = Path(*levels, "dwi", "_".join(levels + [f"run-{run + 1}"] * (runs > 1)))
        own: dict[str, Any] = options | {
            "voxel_size": voxel_size,
            "anatomy_seed": subject,
            "seed": (seed << 32) + count,
        }
        if kind in _NOISE_OF_KIND:
            made = make_protocol(protocol, shape, noise=_NOISE_OF_KIND[kind], **own)
        else:
            array = make_coil_phantom(shape, **own)
            _write_coils(root / "sourcedata" / stem, array, kind)
            made = [PhantomRun(array.combined)]
        for part in made:
            images.append(_write_run(root / f"{stem}{part.entities}", part, kind))
            if session == run == 0:
                _write_truth(root / "derivatives/truth" / name / "dwi" / f"{name}{part.entities}", part)
    _write_descriptions(root, subjects)
    return images


def _save(stem: Path, ending: str, data: Array, *, affine: Array) -> Path:
    grid = nib.Nifti1Image(np.broadcast_to(np.uint8(0), data.shape[:3]), affine)
    grid.set_qform(affine, "scanner")
    grid.set_sform(affine, "scanner")
    grid.header.set_xyzt_units("mm", "sec")
    grid.header["pixdim"][4] = _ACQUISITION["RepetitionTime"]
    path = Path(f"{stem}_{ending}.nii.gz")
    save_like(path, data, grid)
    return path


def _write_table(stem: Path, ending: str, phantom: Phantom) -> None:
    table = GradientTable(phantom.bvals, phantom.bvecs)
    write_gradients(table, f"{stem}_{ending}.bval", f"{stem}_{ending}.bvec")


def _write_run(stem: Path, run: PhantomRun, kind: str) -> Path:
    phantom, units = run.scan, "rad"
    parts = {"dwi": phantom.data}
    if kind == "mag-phase":
        parts = {"part-mag_dwi": np.abs(phantom.data), "part-phase_dwi": np.angle(phantom.data)}
    elif kind == "mag-phase-mrad":
        parts = {
            "part-mag_dwi": np.abs(phantom.data),
            "part-phase_dwi": np.rint(1000 * np.angle(phantom.data)),
        }
        units = "arbitrary"  # BIDS allows nothing else but radians
    elif kind == "real-imag":
        parts = {"part-real_dwi": phantom.data.real, "part-imag_dwi": phantom.data.imag}
    for ending in parts:
        write_json(
            f"{stem}_{ending}.json",
            _ACQUISITION | run.sidecar | ({"Units": units} if "phase" in ending else {}),
        )
    # Both parts inherit one table, as BIDS provides.
    _write_table(stem, "dwi", phantom)
    paths = [_save(stem, ending, data, affine=phantom.affine) for ending, data in parts.items()]
    return paths[0]


def _write_coils(stem: Path, array: CoilPhantom, kind: str) -> None:
    _save(
        stem, kind, to_kspace(array.coils) if kind == "kspace" else array.coils, affine=array.combined.affine
    )
    _write_table(stem, kind, array.combined)
    _save(stem, "noise", array.noise_scan, affine=np.eye(4))
    write_covariance(f"{stem}_covariance.txt", array.covariance)


def _write_truth(stem: Path, run: PhantomRun) -> None:
    phantom = run.scan
    save = partial(_save, stem, affine=phantom.affine)
    save("desc-truth_dwi", phantom.truth)
    _write_table(stem, "desc-truth_dwi", phantom)
    write_json(f"{stem}_desc-truth_dwi.json", {"SkullStripped": False})
    save("model-noise_param-sigma_dwimap", phantom.sigma)
    save("desc-brain_mask", phantom.mask)
    if run.hertz is not None and run.undistorted is not None:
        save("desc-truth_fieldmap", run.hertz)
        write_json(f"{stem}_desc-truth_fieldmap.json", {"Units": "Hz"})
        save("desc-undistorted_dwi", run.undistorted)
    save("dseg", phantom.labels)
    peaks = phantom.fibres * phantom.fibre_fractions[..., None]
    save("model-truth_param-peaks_dwimap", peaks.reshape(*phantom.mask.shape, 9))


def _write_descriptions(root: Path, subjects: int) -> None:
    common = {
        "BIDSVersion": "1.10.0",
        "License": "CC0",
        "GeneratedBy": [{"Name": "kpca-phantom", "Version": __version__}],
    }
    truth = root / "derivatives" / "truth"
    write_json(
        root / "dataset_description.json", {"Name": "Diffusion phantom", "DatasetType": "raw", **common}
    )
    write_json(
        truth / "dataset_description.json", {"Name": "Its truth", "DatasetType": "derivative", **common}
    )
    write_text(root / "README", _README)
    write_text(
        root / "participants.tsv", "participant_id\n" + "".join(f"sub-{n + 1:02d}\n" for n in range(subjects))
    )
    write_text(truth / "dseg.tsv", "index\tname\n" + "".join(f"{t.value}\t{t.name}\n" for t in Tissue))
