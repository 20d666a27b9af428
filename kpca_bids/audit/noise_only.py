"""Volumes that hold noise alone, as scanners record them for NORDIC with the excitation turned off."""

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.io.gradients import GradientTable

from .evidence import FULL_SHELL, LIKELY
from .sample import AuditedVoxels, correlate, directed_shells, direction_terms, root_mean_square

#: A g-factor alone lets a noise volume's fine detail correlate this much with the anatomy's.
_MOST_ANATOMY = 0.1
#: A volume is too dark for its row if the others put it this many times higher. Brains vary by 1.06.
_TOO_DARK = 1.2
#: Of a shell's signal, spherical encoding keeps at least this share.
_SPHERICAL_SHARE = 0.5
_MOST_CHANNELS_UNAIDED = 1.1  # Rayleigh noise reads 1, and any signal raises the reading
_BLOCK = 100  # voxels; their mean power is known to a tenth
_MOST_OVER_AIR = 3.0  # the g-factor and intensity normalisation raise the noise in the middle of the head


def find_noise_volumes(sample: AuditedVoxels, table: GradientTable) -> Mask:
    """Find the volumes that show no anatomy and are far darker than the rest of the scan predicts.

    Both must hold: a faint scan shows next to no anatomy either, and a dark volume may be a damaged one.
    """
    levels, shells = np.sqrt(np.mean(sample.tissue**2, axis=1)), table.shells
    featureless = _anatomy(sample, shells) < _MOST_ANATOMY + LIKELY / np.sqrt(sample.pairs[0].shape[1])
    full = {b: shell for b, shell in directed_shells(table).items() if shell.sum() >= FULL_SHELL}
    found = np.zeros(len(levels), bool)
    # No image is darker than its noise.
    for volume in np.flatnonzero(featureless & (levels < _TOO_DARK * levels.min())).tolist():
        level, is_plain = levels[volume], _channels(sample, [volume]) < _MOST_CHANNELS_UNAIDED
        # A uniform object has no fine detail either, but it has an outline.
        if not is_plain and level > _MOST_OVER_AIR * root_mean_square(sample.dark[volume]):
            continue
        lit = levels > _TOO_DARK * level
        if table.is_b0[volume]:
            found[volume] = lit[table.is_b0].any() or lit.mean() > 0.5
        elif (shell := full.get(shells[volume])) is None:
            # A few volumes with a b-value of their own, beside ordinary shells that all hold signal.
            alone = np.sum(shells == shells[volume]) < FULL_SHELL and bool(full)
            found[volume] = is_plain and alone and all(lit[other].mean() > 0.5 for other in full.values())
        elif table.is_trace[volume]:
            signal = np.median(levels[shell]) ** 2 - level**2
            found[volume] = level**2 + _SPHERICAL_SHARE**2 * signal > (_TOO_DARK * level) ** 2
        elif lit[shell].mean() > 0.5 and lit[shell].sum() >= FULL_SHELL:  # else it is just faint
            peers = shell & (lit | ~featureless)
            found[volume] = _predict(levels, table.bvecs, peers, volume) > _TOO_DARK * level
    return found


def read_sigma(sample: AuditedVoxels, volumes: Array) -> float:
    """The noise's standard deviation in one real channel, from volumes of noise alone."""
    power = np.mean(sample.tissue[volumes] ** 2, axis=0)
    # A median over blocks of neighbouring voxels, as the noise map's figure is a median over the brain.
    blocks = [
        block.mean() for block in np.array_split(power[power > 0], max(int(np.sum(power > 0)) // _BLOCK, 1))
    ]
    return float(np.sqrt(np.median(blocks) / (2 * _channels(sample, volumes))))


def _anatomy(sample: AuditedVoxels, shells: Array) -> Array:
    """Each volume's highest correlation, in fine detail, with the sum of a shell's other volumes."""
    first, second = sample.pairs
    detail = np.where((first > 0) & (second > 0), first - second, 0)
    sums = np.array([detail[shells == b].sum(axis=0) for b in np.unique(shells)])
    own = np.unique(shells, return_inverse=True)[1]
    correlations = correlate(detail, sums)
    for volume, shell in enumerate(own):
        correlations[volume, shell] = correlate(detail[[volume]], sums[[shell]] - detail[volume])[0, 0]
    return np.asarray(correlations.max(axis=1))


def _channels(sample: AuditedVoxels, volumes: Array | list[int]) -> float:
    """How many complex channels were summed in squares: 1 for Rayleigh noise, ½ for real-valued noise.

    For N channels, a² / (a² + b²) of two voxels follows Beta(N, N), whatever their σ.
    """
    first, second = (side[volumes] ** 2 for side in sample.pairs)
    measured = first + second > 0
    spread = np.sum(((first - second)[measured] / (first + second)[measured]) ** 2)
    return float(max((measured.sum() / max(spread, 1e-9) - 1) / 2, 0.5))


def _predict(levels: Array, bvecs: Array, peers: Mask, volume: int) -> float:
    """A volume's level by its shell's tensor. Along the fibres of a nerve there is truly no signal."""
    terms, logs = direction_terms(bvecs[peers]), np.log(levels[peers])
    slopes = np.linalg.lstsq(terms - terms.mean(axis=0), logs - logs.mean(), rcond=0.05)[0]
    predicted = logs.mean() + (direction_terms(bvecs[[volume]])[0] - terms.mean(axis=0)) @ slopes
    # The noise floor bends the fit, so it is trusted only as far as the levels agree with each other.
    return float(np.exp(min(predicted - logs.std(), logs.min())))
