"""Bad slices, planted in a head that keeps still or moves, and searched for as the app does."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from kpca_bids.arrays import Array, Mask
from kpca_bids.audit.slices import BadSlices, find_bad_slices
from kpca_bids.correct.motion.frame_search import find_frame

Plant = Callable[[Array, Array, np.random.Generator], Mask]


def search(data: Array) -> BadSlices:
    return find_bad_slices(data, find_frame(data, (1, 1, 1)).matrices, axis=2)


def move(volume: Array, shift: Array, degrees: Array) -> Array:
    """Turn an image about its centre, and shift it."""
    turn, centre = Rotation.from_rotvec(degrees, degrees=True).as_matrix(), (np.array(volume.shape) - 1) / 2
    return np.abs(
        ndimage.affine_transform(volume, turn, centre - turn @ centre + shift, order=2, mode="nearest")
    )


def heads(data: Array) -> Iterator[tuple[str, Array]]:
    """The scan as it is; off by half a voxel and a degree in each volume; and after one large move."""
    random, count = np.random.default_rng(0), data.shape[3]
    later = (np.arange(count) >= 2 * count // 3)[:, None]
    yield "as acquired", data
    for name, poses in {
        "restless": random.normal(size=(count, 6)) * [0.5, 0.5, 0.5, 1, 1, 1],
        "one large move": later * [1.5, -2.2, 1.4, 4, 0, 3],
    }.items():
        moved = data.copy(order="F")
        for volume in np.flatnonzero(poses.any(axis=1)):
            moved[..., volume] = move(data[..., volume], poses[volume, :3], poses[volume, 3:])
        yield name, moved


def tear(data: Array, volumes: list[int]) -> Array:
    """In `volumes`, the head moves by 1.5 voxels and 3° between the odd and the even slices."""
    torn = data.copy(order="F")
    for volume in volumes:
        torn[:, :, ::2, volume] = move(data[..., volume], np.array([1.5, 0, 0]), np.array([0, 0, 3]))[
            :, :, ::2
        ]
    return torn


def scattered(data: Array, weighted: Array, random: np.random.Generator) -> Mask:
    """As many slices as a third of a volume, away from the outer sixths."""
    where, depth = np.zeros(data.shape[2:], bool), data.shape[2]
    where[
        random.integers(depth // 6, depth - depth // 6, depth // 3), random.choice(weighted, depth // 3)
    ] = True
    return where


def lose_a_fifth(data: Array, weighted: Array, random: np.random.Generator) -> Mask:
    data[:, :, where := scattered(data, weighted, random)] *= 0.8
    return where


def lose_multiband_groups(data: Array, weighted: Array, random: np.random.Generator) -> Mask:
    """A quarter of the volumes each lose half the signal of three slices that were excited together."""
    where, gap = np.zeros(data.shape[2:], bool), data.shape[2] // 3
    for volume in random.choice(weighted, len(weighted) // 4, replace=False):
        where[random.integers(gap) :: gap, volume] = True
    data[:, :, where] *= 0.5
    return where


def lose_alternate_slices(data: Array, weighted: Array, random: np.random.Generator) -> Mask:
    """Two volumes lose 30% in every other slice, and so agree with each other."""
    where = np.zeros(data.shape[2:], bool)
    where[::2, random.choice(weighted, 2, replace=False)] = True
    data[:, :, where] *= 0.7
    return where


def add_spikes(data: Array, weighted: Array, random: np.random.Generator) -> Mask:
    """Waves of any frequency, half as strong as the tissue."""
    where, places = scattered(data, weighted, random), np.indices(data.shape[:2]).T
    for z, volume in np.argwhere(where):
        image, wave = data[:, :, z, volume], np.cos(places @ random.uniform(0.2, np.pi, 2)).T
        image[:] = np.abs(image + 0.5 * np.median(image[image > image.mean()]) * wave)
    return where


FAULTS: dict[str, Plant] = {
    "A fifth lost": lose_a_fifth,
    "Multiband groups": lose_multiband_groups,
    "Alternate slices": lose_alternate_slices,
    "Spikes": add_spikes,
}


def count_slices(data: Array, weighted: Array) -> list[str]:
    """A table's cells: the slices marked in `data`; then, for each fault, those found and those added."""
    before = search(data).where
    cells = [f"{before.sum()}/{before.size}"]
    for plant in FAULTS.values():
        faulty = data.copy(order="F")
        planted = plant(faulty, weighted, np.random.default_rng(1))
        found = search(faulty).where
        cells.append(f"{np.sum(found & planted)}/{planted.sum()} (+{np.sum(found & ~planted & ~before)})")
    return cells
