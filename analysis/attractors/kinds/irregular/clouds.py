"""The geometry of clouds of points on a section, for many clouds at once. A point that is missing is NaN."""

import numpy as np

# The shares of a cloud's own points, and of the others, that a comparison heeds. The rest may be rare excursions, and
# with equal shares one chaotic attractor in ten would fail to cover itself in some test.
_OWN, _OTHERS = 0.9, 0.75
_LEEWAY = 3.0  # on the spacing, for the chance by which two samples of one set differ
_FEWEST = 4  # points that have a spacing
_REPEATED = 1e-4  # of a cloud's size: points that are closer are one crossing, recorded by two copies
_NEIGHBOURS = (6, 24)  # between whose distances the dimension is measured
_FEWEST_FOR_DIMENSION = 128


def present(clouds: np.ndarray) -> np.ndarray:
    return ~np.isnan(clouds[..., 0])


def squared_distances(points: np.ndarray, clouds: np.ndarray) -> np.ndarray:
    """(..., points, the cloud's points), infinite where one of the two is missing."""
    centre = np.nan_to_num(np.fmax.reduce(clouds, axis=-2, keepdims=True))
    a, b = np.nan_to_num(points - centre), np.nan_to_num(clouds - centre)
    own, other = (np.where(present(x), (v * v).sum(axis=-1), np.inf) for x, v in ((points, a), (clouds, b)))
    squares = a @ (-2 * b.swapaxes(-1, -2))
    squares += own[..., None]
    squares += other[..., None, :]
    return squares


def _quantile(values: np.ndarray, counts: np.ndarray, share: float) -> np.ndarray:
    rank = (share * np.maximum(counts - 1, 0) + 0.5).astype(int)
    return np.take_along_axis(np.sort(values, axis=-1), rank[..., None], axis=-1)[..., 0]


def covers(clouds: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether most `points` lie among each cloud about as closely as its own do."""
    sizes, counts = present(clouds).sum(axis=-1), present(points).sum(axis=-1)
    spacing = _quantile(np.sort(squared_distances(clouds, clouds), axis=-1)[..., 2], sizes, _OWN)
    gap = _quantile(squared_distances(points, clouds).min(axis=-1), counts + 0 * sizes, _OTHERS)
    return (sizes >= _FEWEST) & (counts > 0) & (gap <= _LEEWAY**2 * spacing)


def dimension(cloud: np.ndarray, resolution: float) -> float:
    """The dimension that one cloud fills, from how its neighbours' distances grow; NaN for too few distinct points."""
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    cloud = cloud[present(cloud)]
    radius = max(_REPEATED * np.ptp(cloud, axis=0).max(), resolution)
    cloud = np.delete(cloud, KDTree(cloud).query_pairs(radius, output_type="ndarray")[:, 1], axis=0)
    if len(cloud) < _FEWEST_FOR_DIMENSION:
        return np.nan
    near, far = np.median(KDTree(cloud).query(cloud, [k + 1 for k in _NEIGHBOURS])[0], axis=0)
    return float(np.log(_NEIGHBOURS[1] / _NEIGHBOURS[0]) / np.log(max(far / near, 1.01)))
