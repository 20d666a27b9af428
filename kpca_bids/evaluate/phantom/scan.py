"""A synthetic diffusion scan of a head, with its truth."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.errors import InputError
from kpca_bids.voxels import scatter

from .anatomy import Anatomy, Tissue, draw_anatomy, half_extents, head_positions, wave_field
from .noise import background_phase, unit_noise

__all__ = ["Phantom", "Tissue", "make_phantom", "spread_directions"]

Noise = Literal["gaussian", "rician", "complex"]
WM_SIGNAL = 1000.0  # white matter at b=0; the other tissues are relative to it
ECHO_TIME = 0.08  # s, at which that holds
READOUT_TIME = 0.04  # s
_T2 = np.array([[0.07], [0.09], [1.5], [0.15]], np.float32)  # s at 3 T, in the order of `Tissue`


@dataclass(frozen=True)
class Encoding:
    """How each of M volumes is weighted.

    Attributes
    ----------
    bvals : (M,) array
    directions : (M, 3) array
        Along the voxel axes. For planar encoding, the plane's normal.
    b_deltas, echo_times : float or (M,) array
        The b-tensor's shape (1 linear, 0 spherical, -0.5 planar), and the echo time in seconds.
    perfusion : float
        The share of the signal that comes from blood, and is gone by b=200.
    """

    bvals: Array
    directions: Array
    b_deltas: Array | float = 1.0
    echo_times: Array | float = ECHO_TIME
    perfusion: float = 0.0


@dataclass(frozen=True)
class Phantom:
    """A noisy scan and everything that is known about it.

    Attributes
    ----------
    data : (X, Y, Z, M) float32 or complex64 array
    truth : (X, Y, Z, M) float32 array
        The signal without noise or phase.
    sigma : (X, Y, Z) float32 array
        The noise's standard deviation in each real channel.
    bvals : (M,) array
    bvecs : (M, 3) array
        In FSL's frame for `affine`.
    affine : (4, 4) array
    mask : (X, Y, Z) bool array
        The brain, with its CSF.
    labels : (X, Y, Z) uint8 array
        Each voxel's main `Tissue`.
    fibres : (X, Y, Z, 3, 3) float32 array
        ``fibres[x, y, z, k]`` is the unit direction in world space of the k-th largest bundle, or zero.
    fibre_fractions : (X, Y, Z, 3) float32 array
        The share of the voxel that each of those bundles fills.
    """

    data: Array
    truth: Array
    sigma: Array
    bvals: Array
    bvecs: Array
    affine: Array
    mask: Mask
    labels: Array
    fibres: Array
    fibre_fractions: Array


def make_phantom(
    shape: tuple[int, int, int] = (32, 38, 20),
    *,
    shells: Mapping[int, int] | None = None,
    b0_count: int = 2,
    encoding: Encoding | None = None,
    snr: float = 15.0,
    voxel_size: tuple[float, float, float] = (2.0, 2.0, 2.0),
    affine: Array | None = None,
    noise: Noise = "gaussian",
    noise_correlation: tuple[float, float, float] = (0.0, 0.0, 0.0),
    noise_variation: float = 0.4,
    phase_gradient: float = 0.08,
    texture: float = 0.3,
    anatomy_seed: int = 0,
    seed: int = 0,
) -> Phantom:
    """Simulate a scan of a head with a folded cortex, ventricles, crossing bundles and a small lesion.

    Parameters
    ----------
    shape
        The grid. The head fills it; a thin slab is a cut through the head's middle.
    shells
        The number of directions at each b-value; ``{1000: 30}`` by default.
    b0_count
        The number of b=0 volumes, which come first.
    encoding
        Any other list of volumes. It overrides `shells` and `b0_count`.
    snr
        White matter's b=0 signal over the brain's mean σ. ``math.inf`` gives no noise.
    voxel_size
        In mm, for the default affine, which has a negative determinant as dcm2niix's do.
    affine
        Any other voxel-to-world matrix, oblique or not. It overrides `voxel_size`.
    noise
        Real-valued data, magnitude data, or complex data with a background phase.
    noise_correlation
        Between neighbouring voxels along each axis, up to 0.7.
    noise_variation
        How much higher σ is in the centre than far from it, as a fraction.
    phase_gradient
        Of complex diffusion-weighted volumes, in radians a voxel: 0.08 is smooth and 0.4 rough.
    texture
        From 0, tissue that varies smoothly, to 1, tissue that changes from voxel to voxel.
    anatomy_seed, seed
        Of the head, and of the noise and phase. Two values of `seed` give repeats of one scan.
    """
    if min(shape) < 1 or not snr > 0 or not 0 <= texture <= 1:
        raise InputError("A phantom needs a positive shape and SNR, and a texture between 0 and 1.")
    affine = _centred_affine(shape, voxel_size) if affine is None else np.asarray(affine, dtype=float)
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    encoding = encoding or shell_encoding(shells, b0_count)
    bvals, directions = encoding.bvals, encoding.directions

    positions = head_positions(shape)
    head = (positions**2).sum(axis=0) < 1.2
    rng = np.random.default_rng([anatomy_seed, 0])
    anatomy = draw_anatomy(positions[:, head], 1 / float(np.median(half_extents(shape))), rng)
    fibres = _unit(anatomy.fibres * (half_extents(shape) * spacing).astype(np.float32))
    fibres = _unit(fibres + 0.12 * texture * rng.standard_normal(fibres.shape, np.float32))
    density, mobility = (1 + spread * _texture(positions[:, head], texture, rng) for spread in (0.05, 0.06))

    truth = np.zeros((*shape, len(bvals)), dtype=np.float32, order="F")
    weightings = np.column_stack(np.broadcast_arrays(bvals, encoding.b_deltas, encoding.echo_times))
    for volume, (bval, delta, echo_time) in enumerate(weightings.tolist()):
        cosines = (fibres.reshape(-1, 3) @ directions[volume].astype(np.float32)).reshape(-1, 3)
        b, share = bval / 1000 * mobility, (1 - delta) / 3 + delta * cosines**2
        signal = _signal(anatomy, b, share, echo_time)
        if encoding.perfusion:
            signal += encoding.perfusion * (
                _signal(anatomy, 0 * b, share, echo_time) * np.exp(-20 * b) - signal
            )
        truth[..., volume][head] = WM_SIGNAL * density * signal

    main_tissue = np.where(anatomy.fractions.sum(axis=0) >= 0.5, anatomy.fractions.argmax(axis=0) + 1, 0)
    labels = scatter(main_tissue.astype(np.uint8), head)
    mask = labels > 0
    profile = 1 + noise_variation * np.exp(-(positions**2).sum(axis=0) / 0.6)
    sigma = (profile * WM_SIGNAL / snr / profile[mask if mask.any() else ...].mean()).astype(np.float32)
    data = acquire(truth, sigma, bvals, noise, noise_correlation, phase_gradient, seed)

    world_fibres, fractions = _largest_first(fibres @ (affine[:3, :3] / spacing).T, anatomy)
    # FSL negates x when the affine's determinant is positive.
    bvecs = directions * [-np.sign(np.linalg.det(affine[:3, :3])), 1, 1] + 0.0
    fibre_maps = scatter(world_fibres, head), scatter(fractions, head)
    return Phantom(data, truth, sigma, bvals, bvecs, affine, mask, labels, *fibre_maps)


def spread_directions(count: int, turn: float = 0.0) -> Array:
    """(count, 3) unit vectors spread evenly over a hemisphere by a golden spiral, turned about z."""
    index = np.arange(count)
    z = (index + 0.5) / count
    azimuth = index * np.pi * (3 - np.sqrt(5)) + turn
    return np.stack([np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z], axis=1)


def shell_encoding(shells: Mapping[int, int] | None = None, b0_count: int = 2) -> Encoding:
    """List b=0 volumes, and then so many evenly spread directions at each b-value."""
    shells = {1000: 30} if shells is None else shells
    bvals = np.repeat([0.0, *shells], [b0_count, *shells.values()])
    spirals = [spread_directions(count, turn) for turn, count in enumerate(shells.values())]
    return Encoding(bvals, np.concatenate([np.zeros((b0_count, 3)), *spirals]))


def _centred_affine(shape: tuple[int, int, int], voxel_size: tuple[float, float, float]) -> Array:
    affine = np.diag([-voxel_size[0], voxel_size[1], voxel_size[2], 1.0])
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    return affine


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def _texture(positions: Array, roughness: float, rng: np.random.Generator) -> Array:
    white = rng.standard_normal(positions.shape[1], np.float32)
    return np.asarray((1 - roughness**2) ** 0.5 * wave_field(positions, 6, rng) + roughness * white)


def _signal(anatomy: Anatomy, b: Array, share: Array, echo_time: float) -> Array:
    """The signal relative to white matter's at b=0, with this `share` of b along each fibre.

    b is in ms/µm², and diffusivities are in µm²/ms.
    """
    along = b[:, None] * share
    axons, between_axons = np.exp(-1.9 * along), np.exp(-0.7 * b[:, None] - 0.8 * along)
    white = np.einsum("nk,nk->n", anatomy.fibre_shares, 0.42 * axons + 0.58 * between_axons)
    grey = 1.3 * (0.75 * np.exp(-1.05 * b) + 0.25 * np.exp(-0.3 * b)) * np.exp(0.05 * b - 0.15 * along[:, 0])
    csf = 2.4 * np.exp(-3 * b)
    lesion = 1.7 * np.exp(-1.1 * b - 0.4 * along[:, 0])
    relaxed = np.array([white, grey, csf, lesion]) * np.exp((ECHO_TIME - echo_time) / _T2)
    brain = np.einsum("tn,tn->n", anatomy.fractions, relaxed)
    return np.asarray(brain + 0.25 * anatomy.scalp * np.exp(-1.2 * b))


def acquire(
    truth: Array,
    sigma: Array,
    bvals: Array,
    noise: Noise = "gaussian",
    noise_correlation: tuple[float, float, float] = (0.0, 0.0, 0.0),
    phase_gradient: float = 0.08,
    seed: int = 0,
) -> Array:
    """Add noise, and a phase if the data are complex. `make_phantom` explains the arguments."""
    rng = np.random.default_rng([seed, 1])
    if noise not in ("gaussian", "rician", "complex"):
        raise InputError(f"Unknown noise model {noise!r}: choose gaussian, rician or complex.")
    data = np.empty_like(truth, dtype=np.complex64 if noise == "complex" else np.float32)
    for volume, gradient in enumerate(np.where(bvals > 0, phase_gradient, phase_gradient / 4)):
        image = truth[..., volume]
        if noise == "complex":
            image = image * np.exp(1j * background_phase(sigma.shape, gradient, rng))
        image = image + sigma * unit_noise(sigma.shape, noise_correlation, rng)
        if noise != "gaussian":
            image = image + 1j * sigma * unit_noise(sigma.shape, noise_correlation, rng)
        data[..., volume] = np.abs(image) if noise == "rician" else image
    return data


def _largest_first(fibres: Array, anatomy: Anatomy) -> tuple[Array, Array]:
    fractions = anatomy.fibre_shares * anatomy.fractions[0, :, None]
    order = np.argsort(-fractions, axis=1)
    fractions = np.take_along_axis(fractions, order, axis=1)
    fibres = np.take_along_axis(_unit(fibres), order[..., None], axis=1) * (fractions[..., None] > 1e-6)
    return fibres.astype(np.float32), fractions.astype(np.float32)
