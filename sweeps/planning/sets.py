"""Parameter sets that fill a box of ranges evenly."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from basinscope.models.errors import InputError, unknown_name
from basinscope.models.ranges import numbers_and_ranges
from basinscope.sweeps.planning.starts import whole

METHODS = ("sobol", "latin")
_MOST_VALUES = 2**27  # one gigabyte
_SOBOL_BITS = 30


def parameter_sets(
    ranges: Mapping[str, Any], count: int = 1024, *, seed: int = 0, method: str = "sobol"
) -> pd.DataFrame:
    """Sets of parameter values that fill their ranges evenly, for `sweep` to take as its `params`.

    Args:
        ranges: For each parameter `(low, high)`, `(low, high, "log")`, or one number for all sets.
        count: How many sets. Sobol points are most even in a power of two.
        seed: Chooses the sets.
        method: "sobol" for scrambled Sobol points, or "latin" for a Latin hypercube.

    Returns:
        A table with a row for each set, and a column for each parameter.

    Example:
        >>> sets = parameter_sets({"a": (0.1, 10, "log"), "b": (0, 1)}, 64)
        >>> sets.shape, int((sets["a"] < 1).sum())
        ((64, 2), 32)
    """
    numbers, drawn = numbers_and_ranges("parameter", ranges)
    if not drawn:
        raise InputError("No parameter has a range to draw from. Give one (low, high), as in {'a': (0, 1)}.")
    shares = even_shares(whole("count", count, 1), len(drawn), seed=whole("seed", seed, 0), method=method)
    columns = numbers | {name: own.at(column) for (name, own), column in zip(drawn.items(), shares.T)}
    return pd.DataFrame({name: columns[name] for name in ranges})


def even_shares(count: int, dimension: int, *, seed: int, method: str = "sobol") -> np.ndarray:
    """(count, dimension) numbers between 0 and 1, and never either."""
    from scipy.stats import qmc  # which is slow to import

    if not isinstance(method, str) or method not in METHODS:
        raise InputError(unknown_name("method", str(method), METHODS))
    if count * dimension > _MOST_VALUES:
        raise InputError(f"{count:,} draws of {dimension} values are too many to hold. Ask for fewer.")
    # The stream is not that of a sweep's starts, which have the same seed by default.
    rng = np.random.default_rng([seed, 0, 1])
    if method == "latin":
        return qmc.LatinHypercube(dimension, rng=rng).random(count)
    points = qmc.Sobol(dimension, bits=_SOBOL_BITS, rng=rng).random_base2((count - 1).bit_length())
    return points[:count] + 0.5 ** (_SOBOL_BITS + 1)
