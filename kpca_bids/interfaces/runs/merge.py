"""Put denoised runs end to end, and check that they agree once motion is corrected."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from types import SimpleNamespace
from typing import Any

import numpy as np

from kpca_bids.denoise.joint import MOST_DISPLACEMENT, Series, join
from kpca_bids.denoise.matching import displacement, like_images, match_gains, relative_contrast
from kpca_bids.findings import Finding
from kpca_bids.interfaces.base import Outputs, save_images, save_table
from kpca_bids.interfaces.function import by_run, gives
from kpca_bids.interfaces.scan import InputScan
from kpca_bids.io.images import load_data
from kpca_bids.io.scan import load_scan

_SAME_NOISE = 0.1  # a short run's noise level is known to about this share
_SAME_CONTRAST = 1.07  # real repeats read within 1.02, and 20 ms more of echo time reads 1.08


@gives(
    "dwi bval bvec volumes first_dwi first_bval first_bvec audit distortion field_metadata "
    "metadata metrics warnings"
)
def merge_runs(stems: Sequence[str], b0_threshold: float, **further: Any) -> Outputs:
    """Join runs on one grid into one series on the scale of the first, and list their fields.

    ``volumes`` counts each run's, by its name. The ``first_`` files are of the run with the first b=0 volume.
    """
    runs = by_run(further)
    scans = [load_scan(run.dwi, run.bval, run.bvec, b0_threshold=b0_threshold) for run in runs]
    series, tables = [scan.data for scan in scans], [scan.table for scan in scans]
    found = match_gains(series, tables)
    gains = [gain or 1.0 for gain in found]
    whole = join(list(map(Series, stems, series, tables)), gains)
    volumes = [data.shape[3] for data in series]
    first = runs[np.argmax([table.is_b0.any() for table in tables])]
    warnings = [
        _unmatched(stem, run.sigma, runs[0].sigma)
        for stem, run, gain in zip(stems, runs, found, strict=True)
        if gain is None
    ]
    # What was found in a run's volumes or of its field holds for the merged models too.
    for stem, run in zip(stems, runs, strict=True):
        audited = (Finding(one["Code"], one["Text"], one["Level"]) for one in run.audit["Findings"])
        warnings += [finding.within(f"In {stem}") for finding in (*audited, *(run.warnings or ()))]
    return {
        **save_images(scans[0].image, dwi=whole.data),
        **save_table(whole.table),
        **{f"first_{field}": getattr(first, field) for field in ("dwi", "bval", "bvec")},
        **(_fields(runs) if first.distortion else {}),
        "volumes": dict(zip(stems, volumes, strict=True)),
        "audit": {"SliceAxis": runs[0].audit["SliceAxis"]},
        "metadata": {"Runs": stems, "Volumes": volumes, "Gains": np.round(gains, 5).tolist()},
        "warnings": warnings,
    }


def _fields(runs: Sequence[SimpleNamespace]) -> Outputs:
    """The series is described by the worst of its runs' fields."""
    worst = min(
        runs,
        key=lambda run: (run.metrics["distortion_corrected"], -(run.metrics.get("distortion_left") or 0)),
    )
    sources = sorted({name for run in runs for name in run.metadata["Sources"]})
    return {
        "distortion": [entry for run in runs for entry in run.distortion],
        "metrics": worst.metrics,
        "field_metadata": worst.metadata | {"Sources": sources},
    }


def _unmatched(stem: str, sigma: str, first_sigma: str) -> Finding:
    """A gain scales the noise too, so the same noise level speaks for the same gain."""
    first, own = load_data(first_sigma)[0], load_data(sigma)[0]
    ratio = float(np.median(own[first > 0] / first[first > 0])) if first.any() else 1.0
    text = (
        f"{stem} shares no b-value with the other runs, so its gain could not be matched. Its noise is "
        f"{ratio:.2f} times the first run's. If the scanner adjusted its gain between the runs, the merged "
        "models are wrong: use those of the single runs."
    )
    return Finding("gain-unmatched", text, "warning" if abs(ratio - 1) <= _SAME_NOISE else "problem")


@gives("metrics warnings")
def check_agreement(scan: InputScan, volumes: Mapping[str, int]) -> Outputs:
    """Check that the runs of a merged series show the anatomy in one place, and with one contrast."""
    data, ends, warnings = scan.data, np.cumsum(list(volumes.values())).tolist(), []
    # Voxels that left the field of view would pass for edges.
    data *= (np.count_nonzero(data, axis=3) == data.shape[3])[..., None]
    parts = [(data[..., own], scan.table.take(own)) for own in map(slice, [0, *ends], ends)]
    pairs = list(filter(None, (like_images(*one, *other) for one, other in combinations(parts, 2))))
    worst = max((displacement(*images) for images in pairs), default=None)
    contrast = np.exp(max((abs(np.log(relative_contrast(*images))) for images in pairs), default=0))
    if worst and worst > MOST_DISPLACEMENT:
        text = (
            f"The anatomy lies {worst:.1f} voxels apart in the merged runs, so their motion or distortion is "
            "not corrected and the merged models are blurred. Use those of the single runs, or take the "
            "export of --export-bids to a pipeline that corrects distortion."
        )
        warnings.append(Finding("runs-disagree", text))
    elif contrast > _SAME_CONTRAST:
        text = (
            f"The contrast of the merged runs differs by {contrast - 1:.0%}, as it does with another echo or "
            "repetition time. No gain can match them, so the merged models are biased. Use those of the "
            "single runs."
        )
        warnings.append(Finding("runs-differ-in-contrast", text))
    return {"metrics": {"run_displacement": worst}, "warnings": warnings}
