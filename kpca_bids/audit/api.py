"""Hold each volume of a series to its row of the gradient table."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.findings import Finding
from kpca_bids.io.gradients import GradientTable

from .axis import slice_axis
from .derived import find_maps, find_traces
from .gain import find_gain
from .losses import too_many_lost, torn_volumes_finding
from .noise_only import find_noise_volumes, read_sigma
from .rows import read_directionless, read_lengths
from .sample import AuditedVoxels, pick_voxels
from .stripes import find_torn_volumes
from .wording import SET_ASIDE, name_volumes
from .wrapped import Wrap, find_wrap

_FEWEST_VOXELS, _FEWEST_VOLUMES = 30, 4  # with fewer, no test has anything to go on
#: Sidecar fields that, with one value a volume, make volumes of one b-value differ by design.
_CONTRAST_FIELDS = ("EchoTime", "RepetitionTime", "InversionTime", "FlipAngle", "BDelta")


@dataclass(frozen=True, eq=False)
class Audit:
    """What a series of M volumes turned out to hold.

    Attributes
    ----------
    table : GradientTable
        A row for every volume, with the b-values that the signal shows.
    kept : (M,) bool array
        The measurements. The other volumes are blank, noise alone, computed maps, or torn by motion.
    gain : (M,) array
        What each volume is divided by, to match the first.
    axis : int
        The slice axis.
    findings : tuple of Finding
        Empty for a clean scan.
    noise_sigma : float or None
        The noise's standard deviation in the noise-only volumes.
    """

    table: GradientTable
    kept: Mask
    gain: Array
    axis: int
    findings: tuple[Finding, ...] = ()
    noise_sigma: float | None = None
    wrap: Wrap | None = None

    @property
    def changes_series(self) -> bool:
        """Whether `measurements` differs from the input."""
        return self.wrap is not None or bool(np.any(self.gain != 1) or not self.kept.all())

    def measurements(self, data: Array) -> Array:
        """The kept volumes of (X, Y, Z, M) data, unwrapped and divided by their gain, in place."""
        for place, volume in enumerate(np.flatnonzero(self.kept) if self.changes_series else ()):
            if self.wrap:
                self.wrap.undo(data[..., volume])
            np.divide(data[..., volume], float(self.gain[volume]), out=data[..., place])
        return data[..., : np.count_nonzero(self.kept)]

    def as_sidecar(self) -> dict[str, Any]:
        """The ``Audit`` section of a sidecar. Volumes are the input's, counted from 0."""
        return {
            "Findings": findings_as_sidecar(self.findings),
            "SliceAxis": "ijk"[self.axis],
            "VolumesSetAside": np.flatnonzero(~self.kept).tolist(),
            **({"Gains": self.gain.tolist()} if np.any(self.gain != 1) else {}),
            **({"NoiseVolumeSigma": self.noise_sigma} if self.noise_sigma else {}),
        }


def findings_as_sidecar(findings: Iterable[Finding]) -> list[dict[str, str]]:
    """The ``Findings`` of a sidecar's ``Audit`` section."""
    return [{"Code": one.code, "Level": one.level, "Text": str(one)} for one in findings]


def audit(
    data: Array,
    table: GradientTable,
    *,
    step: float = 1.0,
    metadata: Mapping[str, Any] | None = None,
    header_axis: int | None = None,
) -> Audit:
    """Find out what each volume is. The data are not changed.

    Parameters
    ----------
    data : (X, Y, Z, M) array
        Real or complex.
    step
        What one unit of the stored integers is worth: the header's ``scl_slope``.
    metadata
        The sidecar, which may give each volume an echo time or a b-tensor shape of its own.
    header_axis
        The slice axis that the header names.
    """
    count, wrap = data.shape[3], find_wrap(data, step)
    findings = [wrap.finding] if wrap else []
    sample, gain = pick_voxels(data, wrap), np.ones(count)
    axis = slice_axis(data, metadata, header_axis)
    if sample.pairs[0].shape[1] < _FEWEST_VOXELS:
        return Audit(table, np.ones(count, bool), gain, axis, tuple(findings), None, wrap)

    table, lengths = read_lengths(sample.tissue, table)
    kept, sigma, unmeasured = _find_measurements(sample, table)
    table, directionless = read_directionless(sample.tissue, table, kept)
    findings += lengths + unmeasured + directionless
    if (torn := find_torn_volumes(data, axis) & kept).any():
        too_many = too_many_lost(torn[None, kept], table.take(kept))
        findings.append(torn_volumes_finding(np.flatnonzero(torn), too_many))
        kept &= ~torn | too_many
    # Brightness says nothing of gain while the b-values are in doubt.
    trusted = not any(finding.level == "problem" for finding in lengths)
    if trusted and len(numbers := np.flatnonzero(kept)) >= _FEWEST_VOLUMES:
        contrasts = _label_contrasts(metadata or {}, count)[kept]
        gain[kept], changes = find_gain(sample.take(numbers), table.take(numbers), contrasts, numbers)
        findings += changes
    return Audit(table, kept, gain.round(5), axis, tuple(findings), sigma, wrap)


def _find_measurements(
    sample: AuditedVoxels, table: GradientTable
) -> tuple[Mask, float | None, list[Finding]]:
    """Set aside blank volumes, maps, noise and traces, in that order: each would mislead the next search."""
    kept, sigma, findings = sample.tissue.any(axis=1), None, []
    kept &= (np.ptp(sample.tissue, axis=1) > 0) | (np.ptp(sample.tissue, axis=1).max() == 0)
    if not kept.all():
        text = f"There is no image in {name_volumes(np.flatnonzero(~kept))}. Each was {SET_ASIDE}"
        findings.append(Finding("blank-volumes", text))

    def set_aside(numbers: Array, maps: dict[int, str]) -> None:
        for index, name in sorted(maps.items()):
            kept[numbers[index]], volume = False, name_volumes(numbers[[index]])
            text = f"The series holds a computed {name} image as {volume}. It was {SET_ASIDE}"
            findings.append(Finding("derived-volume", text))

    numbers = np.flatnonzero(kept)
    set_aside(numbers, find_maps(sample.tissue[numbers], table.take(numbers)))
    numbers = np.flatnonzero(kept)
    if (noise := numbers[find_noise_volumes(sample.take(numbers), table.take(numbers))]).size:
        kept[noise], sigma = False, read_sigma(sample, noise)
        text = f"There is only noise, with σ = {sigma:.3g}, in {name_volumes(noise)}. Each was {SET_ASIDE}"
        findings.append(Finding("noise-volumes", text))
    numbers = np.flatnonzero(kept)
    set_aside(numbers, find_traces(sample.tissue[numbers], table.take(numbers)))
    return kept, sigma, findings


def _label_contrasts(metadata: Mapping[str, Any], count: int) -> Array:
    lists = [metadata.get(field) for field in _CONTRAST_FIELDS]
    lists = [values for values in lists if isinstance(values, list) and len(values) == count]
    rows = [repr([values[volume] for values in lists if values]) for volume in range(count)]
    return np.unique(rows, return_inverse=True)[1]
