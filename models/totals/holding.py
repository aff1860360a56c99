"""Holding each conserved total at a value, which is a parameter.

No state is eliminated. The field gains a term that is zero where the totals are right, and elsewhere draws them back
at one constant rate: Baumgarte's stabilisation of constraints. So equilibria and cycles are isolated, and have the
exponents of the reduced system besides that rate. The term changes a population in proportion to its size, so any
of them can die out, and is followed as accurately as without totals; one that was a difference of others would not be.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.models import entries
from basinscope.models.entries import Shapes
from basinscope.models.program import Program
from basinscope.models.totals.laws import Law, Probe, find_laws, weights

if TYPE_CHECKING:
    from basinscope.models.model import Model

_RIDGE = 1e-12  # keeps the term finite where two laws share all the states that are present
_EMPTY = 1e-100  # the same where a law has none; a total of 0 is then still restored at the full rate
_MET = 1e-6  # the share of its terms by which a root may miss a total
_SLOPE_STATES = 9  # at which the field's time scales are measured


@dataclass(frozen=True, eq=False)
class Totals:
    """A model's laws. Their totals are its last parameters. Methods take `theta` with those along its first axis."""

    laws: tuple[Law, ...]
    defaults: tuple[float, ...]
    follows: tuple[bool, ...]  # other parameters move the start's total, and so the default
    start: Any  # start(theta): the model's start, by the number of each state
    population: np.ndarray
    width: np.ndarray
    rate: float

    def values(self, theta: Any, xp: Any = jnp) -> list[Any]:
        """Each total. One that is left at its default follows the start."""
        values, start = [], self.start(theta) if any(self.follows) else {}
        for i, (law, default, follows) in enumerate(zip(self.laws, self.defaults, self.follows)):
            value = theta[len(theta) - len(self.laws) + i]
            values.append(
                value + xp.where(value == default, _sum(law, theta, start) - default, 0) if follows else value
            )
        return values

    def at(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On the host: the weights (points, laws, n) and the totals (points, laws), from parameters (points, k)."""
        return weights(self.laws, thetas, len(self.width)), np.column_stack(self.values(thetas.T, np))

    def met(self, thetas: np.ndarray, y: np.ndarray, tolerance: float = _MET) -> np.ndarray:
        """On the host: whether each state (rows, n) has each total, at its own parameters (rows, k)."""
        size = np.abs(y.T) + 1e-3 * (self.width * ~self.population)[:, None]
        return np.column_stack(
            [
                np.abs(_sum(law, thetas.T, y.T) - value)
                <= tolerance * sum(np.abs(term.weight(thetas.T)) * size[term.state] for term in law)
                for law, value in zip(self.laws, self.values(thetas.T, np))
            ]
        )

    def restoring(self, y: jax.Array, theta: jax.Array) -> jax.Array:
        """-rate W L' (L W L')^-1 (L y - totals), where L holds the weights, and W the size of each state."""
        rows = [{term.state: term.weight(theta) for term in law} for law in self.laws]
        states = {i: y[i] for row in rows for i in row}
        size = {i: states[i] if self.population[i] else float(self.width[i]) for i in states}
        excess = [_sum(law, theta, states) - value for law, value in zip(self.laws, self.values(theta))]
        shares = _solved(rows, size, excess)
        pull = {i: _added([row[i] * share for row, share in zip(rows, shares) if i in row]) for i in states}
        return jnp.stack([size[i] * (-self.rate * pull[i]) if i in pull else jnp.zeros(()) for i in range(len(y))])


def _added(terms: Sequence[Any]) -> Any:
    return sum(terms[1:], terms[0])


def _sum(law: Law, theta: Any, y: Any) -> Any:
    return _added([term.weight(theta) * y[term.state] for term in law])


def _solved(rows: list[dict[int, Any]], size: dict[int, Any], right: list[Any]) -> list[Any]:
    """(L W L')^-1 right, by elimination that is written out: most pairs of laws share no state, and cost nothing."""
    upper: list[dict[int, Any]] = [{} for _ in rows]
    for j, row in enumerate(rows):
        for k, other in enumerate(rows[j:], j):
            if shared := [row[i] * other[i] * size[i] for i in row if i in other]:
                upper[j][k] = _added(shared)
        upper[j][j] = upper[j][j] * (1 + _RIDGE) + _EMPTY
    right = [value + _EMPTY for value in right]
    for j, row in enumerate(upper):
        for k in sorted(row)[1:]:
            factor = row[k] / row[j]
            right[k] = right[k] - factor * right[j]
            upper[k] |= {m: upper[k].get(m, 0.0) - factor * row[m] for m in row if m >= k}
    for j, row in reversed(list(enumerate(upper))):
        right[j] = _added([right[j], *(-row[k] * right[k] for k in row if k > j)]) / row[j]
    return right


def probe_of(model: "Model") -> Probe:
    """The model's own field, without held totals. One that was read from a file needs no compilation."""
    field, names = model.field, list(model.params)
    mapped = jax.jit(jax.vmap(model._free_rhs, (0, 0, None)))

    def rates(t: np.ndarray, y: np.ndarray, theta: np.ndarray) -> np.ndarray:
        if not isinstance(field, Program):
            return np.asarray(mapped(t, y, theta))
        with np.errstate(all="ignore"):
            return np.array(np.broadcast_arrays(t, *field.run(np, t, y.T, dict(zip(names, theta))))[1:], float).T

    return Probe(rates, *np.array(list(model.box.values())).T)


def laws_of(model: "Model", probe: Probe) -> dict[str, Law]:
    """The laws by the names of their totals: each after a state of its own, if it has one."""
    with np.errstate(all="ignore"):
        laws = find_laws(probe, model._theta, np.isin(model.states, model.angles))
    members = [term.state for law in laws for term in law]
    named: dict[str, Law] = {}
    for law in laws:
        name = f"total_{model.states[min((term.state for term in law), key=members.count)]}"
        while name in (*named, *model.params, *model.states):
            name += "_"
        named[name] = law
    return named


def totals_of(model: "Model", laws: Sequence[Law], probe: Probe) -> Totals:
    """The defaults are those of the model's start. Without one, a total is the largest whose states fit the box."""
    theta = model._theta
    low, high = np.array(list(model.box.values())).T
    rules = {model.states.index(state): rule for state, rule in model._start_rules.items()}
    numbers = {model.states.index(state): value for state, value in model.start.items()}
    start = functools.partial(_start, numbers, rules, entries.shapes_of(model.params))
    defaults, follows = [], []
    for law in laws:
        started = all(term.state in numbers for term in law)
        if started:
            defaults.append(_sum(law, theta, numbers))
        elif all(term.weight(theta) > 0 and low[term.state] == 0 for term in law):
            defaults.append(min(term.weight(theta) * high[term.state] for term in law))
        else:
            defaults.append(_sum(law, theta, (low + high) / 2))
        follows.append(started and any(term.powers or term.state in rules for term in law))
    rate = _typical_rate(probe, theta, high - low, len(laws))
    population = np.isin(model.states, model.populations)
    tidy = tuple(float(f"{value:.15g}") for value in defaults)  # 0.1 + 0.2 should read 0.3
    return Totals(tuple(laws), tidy, tuple(follows), start, population, high - low, rate)


def _start(numbers: dict[int, float], rules: dict[int, Any], shapes: Shapes, theta: Any) -> dict[int, Any]:
    p = entries.named(shapes, theta)
    return numbers | {state: rule(p) for state, rule in rules.items()}


def _typical_rate(probe: Probe, theta: np.ndarray, width: np.ndarray, held: int) -> float:
    """A rate amid the field's own. A far higher one would make it stiff, and a far lower one its traps small."""
    n, logs = len(width), []
    for y in probe.y[:_SLOPE_STATES]:
        nudged = np.resize(np.vstack([y, y + np.diag(1e-7 * width)]), probe.y.shape)
        rates = probe.rates(np.zeros(len(nudged)), nudged, theta)
        with np.errstate(all="ignore"):
            slopes = (rates[1 : n + 1] - rates[0]) / (1e-7 * width)
        if np.isfinite(slopes).all():
            sizes = np.sort(np.abs(np.linalg.eigvals(slopes)))[held:]
            logs += np.log2(sizes[sizes > 1e-6 * sizes[-1]]).tolist()  # the differences resolve no slower one
    # A power of 2 is the same on every machine. The factor keeps it from being one of the field's own eigenvalues.
    return (math.sqrt(5) - 1) / 2 * 2.0 ** round(np.median(logs) if logs else 0)
