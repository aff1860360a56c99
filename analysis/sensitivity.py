"""Sobol indices and partial rank correlations, with 95% intervals, from the outputs of Saltelli's design.

The design has two independent samples A and B of the parameters, and for each parameter a copy of A with that one
column from B. A *row* is one set of each. A row with an output that is not finite is left out.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from basinscope.analysis.intervals import Z95

Design = Float[np.ndarray, "parameters+2 rows parameters"]
Outputs = Float[np.ndarray, "parameters+2 rows"]
PerParameter = Float[np.ndarray, " parameters"]

_RESAMPLES = 400


class Estimated(NamedTuple):
    value: PerParameter
    low: PerParameter
    high: PerParameter


def saltelli_design(shares: Float[np.ndarray, "rows twice_the_parameters"]) -> Design:
    a, b = np.hsplit(shares, 2)
    return np.stack([a, b, *(np.where(column, b, a) for column in np.eye(a.shape[1], dtype=bool))])


def sobol_indices(outputs: Outputs, rng: np.random.Generator) -> tuple[Estimated, Estimated]:
    """Those of first order, and the total ones. The intervals are percentiles of a bootstrap over the rows."""
    size = outputs.shape[1]
    complete = outputs[:, np.isfinite(outputs).all(axis=0)]

    def indices(rows: np.ndarray) -> Float[np.ndarray, "2 parameters"]:
        # SciPy wants a power of two, so rows are repeated in place of those left out.
        a, b, *mixed = complete[:, np.resize(rows, size)]
        # It fails on a single parameter, so one more is added, which changes nothing.
        found = stats.sobol_indices(
            func={"f_A": a[None], "f_B": b[None], "f_AB": np.array([*mixed, a])[:, None]}, n=size
        )
        return np.array([found.first_order, found.total_order])[:, :-1]

    count: int = complete.shape[1]
    value = indices(np.arange(count))
    resampled = [indices(rows) for rows in rng.integers(count, size=(_RESAMPLES, count))]
    low, high = np.quantile(resampled, [0.025, 0.975], axis=0)
    first, total = map(Estimated._make, zip(value, low, high))
    return first, total


def partial_rank_correlations(design: Design, outputs: Outputs) -> Estimated:
    """From the sets of A and B. The intervals are Fisher's."""
    parameters = design.shape[-1]
    table = np.column_stack([design[:2].reshape(-1, parameters), outputs[:2].ravel()])
    ranks = stats.rankdata(table[np.isfinite(table[:, -1])], axis=0)
    ranks -= ranks.mean(axis=0)
    value = np.zeros(parameters)
    for own in range(parameters):
        others = np.delete(ranks[:, :-1], own, axis=1)
        pair = ranks[:, [own, -1]]
        of_parameter, of_output = (pair - others @ np.linalg.lstsq(others, pair)[0]).T
        # Where the others explain the output's ranks wholly, only rounding is left to correlate.
        if np.linalg.norm(of_output) > 1e-9 * np.linalg.norm(ranks[:, -1]):
            value[own] = np.corrcoef(of_parameter, of_output)[0, 1]
    margin = Z95 / np.sqrt(max(len(ranks) - parameters - 2, 1))
    with np.errstate(divide="ignore"):
        centre = np.arctanh(value)
    return Estimated(value=value, low=np.tanh(centre - margin), high=np.tanh(centre + margin))
