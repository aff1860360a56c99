"""The linear conservation laws of a field: weighted sums of states that no value of the parameters lets change.

They are the null space of the rates at generic states. A weight may be a product of powers of parameters, such as a
compartment's volume. A sum that is conserved only at special values of the parameters is no law.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

Rates = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # t (rows,), y (rows, n), theta (k,) -> (rows, n)

_NULL = 1e-10  # a singular value below this share of the largest marks a law
_ZERO = 1e-7  # a weight below this share of its law's largest is rounding
_CONSERVED = 1e-11  # the share of its terms that rounding may leave of a law's rate
_SIMPLE = 1000  # the largest denominator of a weight that is taken for a fraction


@dataclass(frozen=True)
class LawTerm:
    """One state's part in a law."""

    state: int
    factor: float
    powers: tuple[tuple[int, int], ...] = ()  # parameters that multiply it, each with its positive exponent

    def weight(self, theta: Any) -> Any:
        """`theta` has the parameters along its first axis, and may be traced."""
        return math.prod((theta[i] ** power for i, power in self.powers), start=self.factor)


Law = tuple[LawTerm, ...]


def weights(laws: Sequence[Law], thetas: np.ndarray, n: int) -> np.ndarray:
    """(points, laws, n), from parameters (points, k)."""
    table = np.zeros((len(thetas), len(laws), n))
    for row, law in enumerate(laws):
        for term in law:
            table[:, row, term.state] = term.weight(thetas.T)
    return table


def formula_of(law: Law, states: Sequence[str], params: Sequence[str]) -> str:
    """A law as a formula, such as "M + 2*D"."""
    text = ""
    for term in law:
        factors = [f"{abs(term.factor):.12g}"] * (abs(term.factor) != 1)
        factors += [params[i] + f"^{power}" * (power > 1) for i, power in term.powers]
        text += (" - " if term.factor < 0 else " + ") + "*".join([*factors, states[term.state]])
    return text.removeprefix(" + ")


class Probe:
    """A field at fixed generic states: half over the box, and half of order 1, where no term swamps another."""

    def __init__(self, rates: Rates, low: np.ndarray, high: np.ndarray) -> None:
        rng, count = np.random.default_rng(0), 2 * len(low) + 32
        boxed, unit = rng.random((2, count, len(low)))
        self.rates, self.t = rates, rng.uniform(0, 100, 2 * count)
        self.y = np.vstack([low + (high - low) * boxed ** np.where(low == 0, 2, 1), 0.1 + unit])

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        """The rates at those of the states where all are defined."""
        rates = self.rates(self.t, self.y, theta)
        return rates[np.isfinite(rates).all(axis=1)]

    def conserves(self, laws: Sequence[Law], theta: np.ndarray) -> np.ndarray:
        return _conserved(weights(laws, theta[None], self.y.shape[1])[0], self(theta))


def find_laws(probe: Probe, theta: np.ndarray, angle: np.ndarray) -> tuple[Law, ...]:
    """Independent laws, with few states and positive weights where that can be. `theta` holds the defaults."""
    rng = np.random.default_rng(0)
    nearby = np.where(theta == 0, 0.5, theta) * rng.uniform(0.9, 1.0, len(theta))
    # Rate constants can span many decades, and a slow leak would then drown in the rounding of a fast flux.
    level = np.sign(nearby) * rng.uniform(0.3, 0.9, len(theta))
    for generic in (level, nearby):
        if len(rates := probe(generic)) >= len(angle) + 8:
            break
    else:
        return ()
    basis = _null_space(rates, ~angle)
    if not 0 < len(basis) < len(angle):  # where nothing moves, there is nothing left to study
        return ()
    doubled = functools.cache(lambda i: probe(generic * np.where(np.arange(len(theta)) == i, 2, 1)))
    laws = []
    for support in _supports(basis):
        row = _null_space(rates, support)
        if len(row) == 1 and row[0, support].all():  # or else rounding put a state in the support
            constant = _conserved(row, probe(nearby))[0]
            laws.append(_law(row[0], support, generic, None if constant else doubled))
    holds = probe.conserves(laws, theta) & probe.conserves(laws, nearby)
    return tuple(sorted((law for law, kept in zip(laws, holds) if kept), key=lambda law: law[0].state))


def _conserved(rows: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Whether each row of weights makes the rates cancel. A rate may itself be a small difference of large terms."""
    terms = np.abs(rates) @ np.abs(rows.T)
    typical = np.median(terms, axis=0) if len(terms) else 0.0
    return (np.abs(rates @ rows.T) <= _CONSERVED * (terms + typical)).all(axis=0)


def _null_space(rates: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Rows of weights on the `chosen` states, in echelon form, that make the rates cancel."""
    unit = np.abs(rates[:, chosen]).mean(axis=0)
    unit[unit == 0] = 1.0
    scaled = rates[:, chosen] / unit
    scaled /= np.abs(scaled).max(axis=1, keepdims=True, initial=1e-300)
    _, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
    null = directions[sizes <= _NULL * sizes.max(initial=0)]
    for row in range(len(null)):
        column = int(np.argmax(np.abs(null[row:]).max(axis=0) > _ZERO))
        best = row + np.abs(null[row:, column]).argmax()
        null[[row, best]] = null[[best, row]]
        pivot = null[row] / null[row, column]
        null -= np.outer(null[:, column], pivot)
        null[row] = pivot
    rows = np.zeros((len(null), len(chosen)))
    rows[:, chosen] = (
        np.where(np.abs(null) > _ZERO * np.abs(null).max(axis=1, keepdims=True, initial=0), null, 0) / unit
    )
    return rows


def _supports(basis: np.ndarray) -> list[np.ndarray]:
    """The states of each law, in a basis with as many positive laws as there are: a chemist's moieties."""
    if (basis >= 0).all():
        return list(basis != 0)
    from scipy.optimize import linprog  # slow to import

    basis = basis / np.abs(basis).max(axis=0, initial=1e-300)
    positive = []
    for state in np.flatnonzero(basis.any(axis=0)):  # the lightest positive law through it is an extreme ray
        best = linprog(basis.sum(axis=1), -basis.T, np.zeros(basis.shape[1]), basis.T[[state]], [1], (None, None))
        positive += [best.x @ basis] if best.success else []
    chosen: list[np.ndarray] = []
    for row in (*sorted(positive, key=lambda row: (row > _ZERO).sum()), *basis):
        if np.linalg.matrix_rank(np.array([*chosen, row]), _ZERO) > len(chosen):
            chosen.append(row)
    return [np.abs(row) > _ZERO for row in chosen]


def _law(row: np.ndarray, support: np.ndarray, theta: np.ndarray, doubled: Callable[[int], np.ndarray] | None) -> Law:
    """The law whose weights at `theta` are `row`. `doubled(i)` gives the rates with parameter i twice as large."""
    states, powers = np.flatnonzero(support), np.zeros((int(support.sum()), len(theta)), int)
    for i in range(len(theta)) if doubled else ():
        assert doubled
        if not _conserved(row[None], doubled(i))[0] and len(other := _null_space(doubled(i), support)) == 1:
            powers[:, i] = np.round(np.log2(np.abs(other[0, states] / row[states]) + 1e-9))
    powers -= powers.min(axis=0)
    factors = row[states] / (theta**powers).prod(axis=1)
    factors /= np.abs(factors).min() * np.sign(factors[0])
    return tuple(
        LawTerm(int(state), _tidied(factor), tuple((int(i), int(own[i])) for i in np.flatnonzero(own)))
        for state, factor, own in zip(states, factors, powers)
    )


def _tidied(factor: float) -> float:
    """A weight without its rounding, so that a law is the same on every machine."""
    fraction = float(Fraction(factor).limit_denominator(_SIMPLE))
    return fraction if abs(fraction - factor) < 1e-11 * abs(factor) else float(f"{factor:.13g}")
