"""Write one series as the next tool should get it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kpca_bids.errors import InputError
from kpca_bids.io.atomic import write_json, write_text
from kpca_bids.io.bids import names
from kpca_bids.io.bids.encoding import readout_time
from kpca_bids.io.bids.export.folder import EDDY_TAILS, copy
from kpca_bids.io.bids.pairing import Inheritance
from kpca_bids.io.gradients import read_gradients, write_gradients
from kpca_bids.io.images import open_image, save_like
from kpca_bids.io.scan import load_signal, series_shape
from kpca_bids.io.text import read_json

_PROCESSING = ("Audit", "PhaseCorrection", "Denoising", "Unringing", "PipelineVersions", "Fingerprint")
_PER_VOLUME_FIELDS = ("EchoTime", "RepetitionTime", "InversionTime", "FlipAngle", "BDelta")
_FSL_DIRECTIONS = {"i": (1, 0), "i-": (-1, 0), "j": (0, 1), "j-": (0, -1)}  # FSL takes none along k


def export_denoised(denoised: Path, target: Path, sidecar: dict[str, Any], is_there: bool) -> None:
    """Write a denoised series without the volumes that are no measurement, and with one gain.

    A repaired image that `is_there` is not written again. Bad slices are stored as acquired, and stay so.
    """
    stored = read_json(names.beside(denoised, ".json"))[0]
    sidecar = sidecar | {key: stored[key] for key in _PROCESSING if key in stored}
    aside, gains = (stored.get("Audit", {}).get(key) for key in ("VolumesSetAside", "Gains"))
    tables = [[names.beside(path, end) for end in (".bval", ".bvec")] for path in (denoised, target)]
    if not (aside or gains):
        write_json(names.beside(target, ".json"), sidecar)
        for source, copied in (*zip(*tables, strict=True), (denoised, target)):
            copy(source, copied)
        return
    table = read_gradients(*tables[0])
    kept = np.delete(np.arange(len(table.bvals)), aside or [])
    for field in _PER_VOLUME_FIELDS:
        if isinstance(sidecar.get(field), list) and len(sidecar[field]) == len(table.bvals):
            sidecar[field] = [sidecar[field][volume] for volume in kept]
    write_json(names.beside(target, ".json"), sidecar | {"SourceVolumes": kept.tolist()})
    write_gradients(table.take(kept), *tables[1])
    if not is_there:
        data, image = load_signal(denoised)
        for place, volume in enumerate(kept):
            data[..., place] = data[..., volume] / (gains[volume] if gains else 1)
        save_like(target, data[..., : len(kept)], image)


def export_magnitude(image: Path, imag: Path | None, target: Path) -> None:
    """Write a short complex series as its magnitude, since QSIPrep passes over real and imaginary parts."""
    data, grid = load_signal(image, imag=imag, ignore_phase=True)
    save_like(target, data if len(grid.shape) > 3 else data[..., 0], grid)


def write_eddy_files(export_dir: Path, series: Path, others: Sequence[Path]) -> list[Path]:
    """Write ``acqparams`` and ``index`` if the sidecar allows. The encodings of `others` follow its own."""
    inheritance = Inheritance(export_dir)
    if not (own := _eddy_row(series, inheritance)):
        return []
    rows = dict.fromkeys([own, *filter(None, (_eddy_row(other, inheritance) for other in others))])
    paths = [series.with_name(series.name.replace("dwi.nii.gz", tail)) for tail in EDDY_TAILS]
    write_text(paths[0], "".join(rows))
    write_text(paths[1], " ".join("1" * series_shape(open_image(series))[3]) + "\n")
    return paths


def _eddy_row(path: Path, inheritance: Inheritance) -> str | None:
    try:
        metadata, image = inheritance.metadata(path)[0], open_image(path)
    except InputError:
        return None
    direction = _FSL_DIRECTIONS.get(str(metadata.get("PhaseEncodingDirection")))
    if not (direction and (seconds := readout_time(metadata, image.shape))):
        return None
    # As for b-vectors, FSL reverses the first axis of a right-handed grid.
    first = -direction[0] if np.linalg.det(image.affine) > 0 else direction[0]
    return f"{first} {direction[1]} 0 {seconds:g}\n"
