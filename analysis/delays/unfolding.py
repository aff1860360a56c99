"""A model with delays as a plain flow: its own states, and then the coefficients of a line for each delayed term.

A line holds differences from the present. So an equilibrium has none, and an angle's need no wrapping. For a population
that nothing else feeds they are differences of logarithms: its past then keeps its relative accuracy in any trough, and
its rate is in proportion to its present size, so that the engine follows that by its logarithm too.

A line is as long as its delay, but no shorter than the model's own time scale. A shorter delay is read off within it.
So a delay may fall to 0, where the equations are exact, and they do not turn stiff on the way.
"""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.analysis.arrays import Floats, Mask, Numbers, Thetas
from basinscope.analysis.delays import lines
from basinscope.analysis.delays.linear import lags_at, linear_parts, rates_after
from basinscope.analysis.integration.field import box_points, generic_thetas
from basinscope.analysis.integration.landmarks import telling_times
from basinscope.analysis.integration.traced import Scalar, Vector
from basinscope.models.delays import Delays, Lines
from basinscope.models.model import Model
from basinscope.models.precision import in_float64
from basinscope.models.system import System, system_of

_TRIALS = 16
_SHORTEST = 2.0  # time scales of the model, in the shortest line
_SMALL = 1e-7  # box sides
_SMALLER = 1e-9  # and a trace: with less, rounding would spoil the slope of a per-capita rate
_LEVELLED = 1e-2  # the relative change of a per-capita rate between those two, below which it has a limit
_SLOWEST = 1e-3
_WIDEST = 300.0  # the largest difference of logarithms


@dataclass(frozen=True, eq=False)
class LineLayout:
    """What the lines of a model are like at any order."""

    system: System  # in the model's own states
    delays: Delays
    logged: Mask  # for each term: its line holds logarithms
    shortest: float

    def lengths(self, thetas: Thetas) -> Floats:
        """(points, terms)"""
        return np.maximum(lags_at(self.system, thetas), self.shortest)


@functools.lru_cache(maxsize=64)
@in_float64
def layout_of(system: System) -> LineLayout:
    assert system.delays is not None
    with np.errstate(all="ignore"):
        logged = [_feeds_itself(system, state) for state in system.delays.states]
        return LineLayout(system=system, delays=system.delays, logged=np.array(logged), shortest=_shortest_line(system))


@functools.lru_cache(maxsize=64)
@in_float64
def unfolded(model: Model, order: int, *, as_written: bool = False) -> Model:
    """The flow in the long run; or `as_written`, with any forcing that ends."""
    if as_written and model._end is None:
        return unfolded(model, order)
    layout = layout_of(system_of(model))
    system = layout.system
    box = dict(model.box)
    for name, state, is_logged in zip(layout.delays.names, layout.delays.states, layout.logged):
        reach = 1.0 if is_logged else system.width[state] / 2
        box |= {f"{name} #{k}": (-reach, reach) for k in range(order)}
    field = _Unfolded(
        delays=model._delays if as_written and model._delays else layout.delays,
        logged=tuple(layout.logged.tolist()),
        shortest=layout.shortest,
        order=order,
        traces=tuple((_SMALLER * system.width).tolist()),
        params=tuple(model.params),
    )
    return Model(
        field,
        list(box),
        model.params,
        box,
        populations=model.populations,
        angles=model.angles,
        forcing_period=model._forcing,
        name=model.name,
    )


@functools.lru_cache(maxsize=64)
def for_search(model: Model) -> Model:
    """An unfolded model with its lines written term by term; any other as it is.

    That goes on a tape, whose steps are ten times as quick. But its higher derivatives take far longer to compile.
    """
    if not isinstance(model.field, _Unfolded):
        return model
    arguments = model._arguments()
    arguments["field"] = dataclasses.replace(model.field, on_arrays=False)
    return Model(**arguments)


@dataclass(frozen=True, eq=False)
class _Unfolded:
    """The field."""

    delays: Delays
    logged: tuple[bool, ...]
    shortest: float
    order: int
    traces: tuple[float, ...]  # for each state, a size that is next to nothing
    params: tuple[str, ...]
    on_arrays: bool = True

    @property
    def lines(self) -> Lines:
        return Lines(order=self.order, logged=self.logged, shortest=self.shortest)

    def __call__(self, t: Scalar, whole: Vector, p: Mapping[str, Any]) -> Vector:
        theta = jnp.concatenate([jnp.ravel(p[name]) for name in self.params] or [jnp.zeros(0)])
        n = len(self.traces)
        y = whole[:n]
        lags = self.delays.lags(theta)
        lengths = [jnp.maximum(lag, self.shortest) for lag in lags]
        coefficients = whole[n:].reshape(len(lengths), self.order)

        changes = []
        for z, lag, length, is_logged in zip(coefficients, lags, lengths, self.logged):
            difference = self._difference(z, lag / length)
            changes.append(jnp.exp(jnp.minimum(difference, _WIDEST)) if is_logged else difference)

        rates = self.delays.rates(t, y, self._past(y, changes), theta)
        parts = [rates]
        for z, state, length, is_logged in zip(coefficients, self.delays.states, lengths, self.logged):
            own_rate = self._per_capita(t, y, changes, theta, state, rates[state]) if is_logged else rates[state]
            parts.append(self._line_rates(z, length, own_rate))
        return jnp.concatenate(parts)

    def _difference(self, z: Vector, share: Scalar) -> Scalar:
        if self.on_arrays:
            return lines.weights_on_arrays(share, self.order) @ z
        return sum((weight * own for weight, own in zip(lines.weights(share, self.order), z)), jnp.zeros(()))

    def _line_rates(self, z: Vector, length: Scalar, own_rate: Scalar) -> Vector:
        speed = 1 / length
        if self.on_arrays:
            return lines.transport_matrix(self.order) @ z * speed - np.eye(self.order)[0] * own_rate
        first, *others = (rate * speed for rate in lines.transport(list(z)))
        return jnp.stack([first - own_rate, *others])

    def _past(self, y: Vector, changes: list[Scalar]) -> jax.Array:
        terms = zip(self.delays.states, changes, self.logged)
        return jnp.stack([y[state] * change if is_logged else y[state] + change for state, change, is_logged in terms])

    def _per_capita(
        self, t: Scalar, y: Vector, changes: list[Scalar], theta: Vector, state: int, rate: Scalar
    ) -> Scalar:
        """Near zero it is extrapolated from two slightly larger sizes, which gives it a value and a slope there too."""

        def at(size: Scalar) -> Scalar:
            raised = jnp.stack([size if i == state else value for i, value in enumerate(y)])
            return self.delays.rates(t, raised, self._past(raised, changes), theta)[state] / size

        largest = 1 + sum(change for own, change in zip(self.delays.states, changes) if own == state)
        trace = self.traces[state] / largest
        extrapolated = 2 * at(y[state] + trace) - at(y[state] + 2 * trace)
        nearness = jnp.clip(2 - y[state] / trace, 0, 1)
        return nearness * extrapolated + (1 - nearness) * rate / jnp.maximum(y[state], trace)


def _feeds_itself(system: System, state: int) -> bool:
    """Whether it is a population whose per-capita rate has a limit, as its present and its past shrink together."""
    assert system.delays is not None
    if not system.population[state]:
        return False
    thetas = generic_thetas(system, np.random.default_rng(0), _TRIALS, spread=0.3)
    places = list(system.delays.states)
    per_capita: list[Numbers] = []
    for share in (_SMALL, _SMALLER):
        y = box_points(system, _TRIALS)
        y[:, state] = share * system.width[state]
        past = y[:, places] * np.random.default_rng(0).uniform(0.5, 1.5, (_TRIALS, len(places)))
        rates = [rates_after(system, thetas, y, past, t)[:, state] for t in telling_times(system, thetas).T]
        per_capita.append(np.concatenate(rates) / y[0, state])
    at_small, at_smaller = per_capita
    defined = np.isfinite(at_small)
    size = np.abs(at_small[defined]).max(initial=0) + _SLOWEST
    return bool(defined.any() and (np.abs(at_small - at_smaller)[defined] < _LEVELLED * size).all())


def _shortest_line(system: System) -> float:
    """From the typical rate in the box. It is no longer than any delay that the model has by default."""
    assert system.delays is not None
    parts = linear_parts(system, np.tile(system.theta, (_TRIALS, 1)), box_points(system, _TRIALS))
    sizes = np.abs(parts.present)
    for term, state in enumerate(system.delays.states):
        sizes[:, :, state] += np.abs(parts.past[:, :, term])
    rate = np.median(np.abs(np.linalg.eigvals(np.nan_to_num(sizes, posinf=0))).max(axis=1))
    lags = lags_at(system, system.theta[None])[0]
    shortest = min(_SHORTEST / rate, lags[lags > 0].min(initial=np.inf))
    return float(f"{shortest:.3g}") if np.isfinite(shortest) else 1.0
