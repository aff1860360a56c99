"""The geometry of clouds of points on a section, for many clouds at once. A point that is missing is NaN."""

import numpy as np
from jaxtyping import Bool, Float, Int

from basinscope.analysis.arrays import Floats
from basinscope.analysis.integration.helping import in_parts

# The shares of a cloud's own points, and of the others, that a comparison heeds. The rest may be rare excursions, and
# with equal shares one chaotic attractor in ten would fail to cover itself in some test.
_OWN = 0.9
_OTHERS = 0.75
_LEEWAY = 3.0  # on the spacing, for the chance by which two samples of one set differ
_SPACING_NEIGHBOUR = 2  # the distance to a point's second nearest is its spacing
_FEWEST = 4  # points that have a spacing
AT_ONCE = 8  # rows of clouds in one comparison, whose distances then stay in the cache

# The dimension.
_REPEATED = 1e-4  # of a cloud's size: points that are closer are one crossing, recorded by two copies
_NEAR_NEIGHBOUR = 6
_FAR_NEIGHBOUR = 24
_FEWEST_FOR_DIMENSION = 128

Clouds = Float[np.ndarray, "*clouds points n"]


def present(clouds: Clouds) -> Bool[np.ndarray, "*clouds points"]:
    return ~np.isnan(clouds[..., 0])


def spread(clouds: Clouds) -> Float[np.ndarray, "*clouds n"]:
    """The range of each coordinate."""
    return np.fmax.reduce(clouds, axis=-2) - np.fmin.reduce(clouds, axis=-2)


def squared_distances(points: Clouds, clouds: Clouds) -> Float[np.ndarray, "*clouds points others"]:
    """From each of the `points` to each point of its cloud; infinite where one of the two is missing."""
    # Expanded as a^2 - 2ab + b^2, which is one matrix product. A nearby origin keeps that accurate.
    origin = np.nan_to_num(np.fmax.reduce(clouds, axis=-2, keepdims=True))
    a = np.nan_to_num(points - origin)
    b = np.nan_to_num(clouds - origin)
    squares = a @ (-2 * b.swapaxes(-1, -2))
    squares += np.where(present(points), (a * a).sum(axis=-1), np.inf)[..., None]
    squares += np.where(present(clouds), (b * b).sum(axis=-1), np.inf)[..., None, :]
    return squares


def covers(clouds: Clouds, points: Clouds) -> Bool[np.ndarray, " *clouds"]:
    """Whether most `points` lie among each cloud about as closely as its own do."""
    if clouds.ndim > 2 and len(clouds) > AT_ONCE:
        return in_parts(lambda part: covers(clouds[part], points[part]), rows=len(clouds), at_once=AT_ONCE)
    sizes, counts = np.broadcast_arrays(present(clouds).sum(axis=-1), present(points).sum(axis=-1))
    spacings = np.sort(squared_distances(clouds, clouds), axis=-1)[..., _SPACING_NEIGHBOUR]
    gaps = squared_distances(points, clouds).min(axis=-1)
    near = _quantile(gaps, counts, _OTHERS) <= _LEEWAY**2 * _quantile(spacings, sizes, _OWN)
    return (sizes >= _FEWEST) & (counts > 0) & near


def dimension(cloud: Float[np.ndarray, "points n"], resolution: float) -> float:
    """The dimension that one cloud fills; NaN for too few distinct points.

    In d dimensions, the distance to the k-th nearest neighbour grows as the d-th root of k.
    """
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    cloud = cloud[present(cloud)]
    radius = max(_REPEATED * np.ptp(cloud, axis=0).max(), resolution)
    repeats = KDTree(cloud).query_pairs(radius, output_type="ndarray")[:, 1]
    cloud = np.delete(cloud, repeats, axis=0)
    if len(cloud) < _FEWEST_FOR_DIMENSION:
        return np.nan
    distances, _ = KDTree(cloud).query(cloud, [_NEAR_NEIGHBOUR + 1, _FAR_NEIGHBOUR + 1])  # the nearest is itself
    near, far = np.median(distances, axis=0)
    return float(np.log(_FAR_NEIGHBOUR / _NEAR_NEIGHBOUR) / np.log(max(far / near, 1.01)))


def _quantile(values: Floats, counts: Int[np.ndarray, "..."], share: float) -> Floats:
    """Along the last axis, of the `counts` smallest values."""
    rank = (share * np.maximum(counts - 1, 0) + 0.5).astype(int)
    return np.take_along_axis(np.sort(values, axis=-1), rank[..., None], axis=-1)[..., 0]
