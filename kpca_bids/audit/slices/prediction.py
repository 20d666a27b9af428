"""What the other volumes predict of a value: a linear regression over the head, in the head's frame."""

import numpy as np

from kpca_bids.arrays import Array, Mask

_RIDGE = 1e-5  # of a volume's mean square; it matters only in data without noise


def read_points(data: Array, points: Array, motion: Array, volumes: Array, axis: int) -> tuple[Array, Array]:
    """Read (3, N) points of the head's frame in each of `volumes`.

    The nearest voxel is read, since an interpolation would mix a bad slice into its neighbours.

    Returns
    -------
    values : (len(volumes), N) float32 array
        NaN where the point was out of view, or its value is not finite.
    slices : (len(volumes), N) int array
        The acquired slice that each value lies in.
    """
    values = np.empty((len(volumes), points.shape[1]), np.float32)
    slices, last = np.empty(values.shape, np.int32), np.array(data.shape[:3])[:, None] - 1
    for row, volume in enumerate(volumes):
        if not row or np.any(motion[volume] != motion[volumes[row - 1]]):
            nearest = np.rint(motion[volume, :3, :3] @ points + motion[volume, :3, 3:]).astype(np.intp)
            voxels = nearest.clip(0, last)
            unseen = (voxels != nearest).any(axis=0)
        values[row], slices[row] = data[..., volume][tuple(voxels)], voxels[axis]
        values[row, unseen] = np.nan
    values[np.isinf(values)] = np.nan
    return values, slices


def precision_of(values: Array, noise: Array | float = 0.0) -> Array:
    """The inverse P of the second moments of (M, N) values, with the variance of `noise` added."""
    moments = (values @ values.T).astype(float) / values.shape[1]
    return np.linalg.inv(moments + np.diag(noise + _RIDGE * np.diag(moments) + 1e-30))


def fill_in(values: Array, missing: Mask, precision: Array) -> Array:
    """Replace the `missing` ones of (M, N) values by what the others of their column predict."""
    filled = np.where(missing, np.float32(0), values)
    columns = np.flatnonzero(missing.any(axis=0))
    packed = np.ascontiguousarray(np.packbits(missing[:, columns], axis=0).T)
    kinds = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]
    order = np.argsort(kinds, kind="stable")
    for alike in np.split(columns[order], np.flatnonzero(np.diff(kinds[order])) + 1) if columns.size else ():
        lost = np.flatnonzero(missing[:, alike[0]])
        weights = np.linalg.solve(precision[lost][:, lost], precision[lost])
        filled[lost[:, None], alike] = -weights @ filled[:, alike]
    return filled


def predict_each(values: Array, precision: Array) -> Array:
    """Predict each of (M, N) values y from the others of its column. Py / diag(P) is what is left."""
    weights = np.eye(len(precision)) - precision / np.diag(precision)[:, None]
    return np.asarray(weights.astype(np.float32) @ values)
