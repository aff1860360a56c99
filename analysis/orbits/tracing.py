"""Orbits with every step kept, each under its own parameters and for its own time.

The solver's steps crowd where an orbit turns sharply, so a cubic between them shows spikes that evenly spaced times
would pass over.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicHermiteSpline

from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.integration.solvers import make_solver
from basinscope.analysis.rows import padded, take
from basinscope.models.system import System

RTOL = 1e-9  # as tight as the check that a cycle closes
_SOLVERS = {"tsit5": 2**17, "kvaerno5": 2**15}  # with their most steps; an orbit that uses up the first is stiff
_CHUNK = 256  # steps in one compiled call
_SMALL = 1e-3  # of the box: the error of a state that is nearer to zero than this is judged absolutely
_DEEP = -230.0  # the least logarithm that the field sees, so that products of rare populations do not underflow
_VAST = 1e12  # in boxes: an orbit that gets so far has run away
_STEPS_PER_FORCING = 16  # at least, so that no step leaps over a pulse


class Orbit(NamedTuple):
    """An orbit at the ends of its steps. A population that is present is kept as its logarithm."""

    t: np.ndarray
    u: np.ndarray  # (steps, n): the coordinates
    slope: np.ndarray  # (steps, n): du/dt
    logged: np.ndarray  # (n,): which coordinates are logarithms
    error: np.ndarray  # (n,): the most that one step was allowed to err in each coordinate

    @property
    def states(self) -> np.ndarray:
        return decode(self.u, self.logged)

    def at(self, times: Any) -> np.ndarray:
        """The states at any times within the orbit's span."""
        if len(self.t) == 1:
            return np.broadcast_to(self.states[0], (*np.shape(times), len(self.logged)))
        return decode(CubicHermiteSpline(self.t, self.u, self.slope)(times), self.logged)

    def smooth(self, parts: int = 4) -> np.ndarray:
        """The states with each step cut into `parts`, for a line without corners."""
        places = np.arange((len(self.t) - 1) * parts + 1) / parts
        return self.at(np.interp(places, np.arange(len(self.t)), self.t))


def encode(states: np.ndarray, logged: np.ndarray) -> np.ndarray:
    return np.log(states, out=np.array(states, float), where=logged)


def decode(u: np.ndarray, logged: np.ndarray) -> np.ndarray:
    return np.where(logged, np.exp(np.clip(u, -700, 700)), u)


class _Lanes(NamedTuple):
    t: Any
    u: Any
    slope: Any
    h: Any  # the next step to try: 0 before the first, and NaN once the orbit is lost
    until: Any
    theta: Any
    logged: Any


def trace(
    system: System,
    thetas: np.ndarray,
    starts: np.ndarray,
    until: Any = np.inf,
    *,
    since: Any = 0.0,
    enough: Callable[[Orbit], Any] | None = None,
    rtol: float = RTOL,
    backward: bool = False,
) -> Iterator[Orbit]:
    """Yield each start's orbit from the time `since` to `until`, or until it is long `enough`.

    An orbit that runs away, or that no solver can follow, ends early. `thetas` has one row, or one for each start.
    """
    count = len(starts)
    logged, zero = system.population & (starts > 0), np.zeros(count)
    thetas = np.broadcast_to(thetas, (count, len(system.theta)))
    lanes = _Lanes(zero + since, encode(starts, logged), np.zeros(starts.shape), zero, zero + until, thetas, logged)
    for first in range(0, count, _width(system, "tsit5")):
        left = np.arange(first, min(first + _width(system, "tsit5"), count))
        orbits: dict[int, Orbit] = {}
        for solver in _SOLVERS:
            groups, left = np.split(left, range(0, len(left), _width(system, solver)))[1:], left[:0]
            for rows in groups:
                found, unfinished = _follow(system, solver, take(lanes, rows), enough, rtol, backward)
                orbits |= {i: new for i, new in zip(rows, found) if i not in orbits or new.t[-1] > orbits[i].t[-1]}
                left = np.append(left, rows[unfinished])
        yield from orbits.values()


def _width(system: System, solver: str) -> int:
    """The lanes of one call: fewer where a step costs more, since a single orbit pays for them all."""
    return 4 if solver != "tsit5" or system.n > 32 else 16 if system.n > 4 else 32


def _follow(
    system: System, solver: str, lanes: _Lanes, enough: Callable[[Orbit], Any] | None, rtol: float, backward: bool
) -> tuple[list[Orbit], np.ndarray]:
    """The orbits of one call's lanes, and which of them used up the solver's steps."""
    count = len(lanes.t)
    lanes = _Lanes(*(padded(column, _width(system, solver)) for column in lanes))
    pieces: list[list[np.ndarray]] = [[] for _ in range(count)]

    def orbit(i: int) -> Orbit:
        pieces[i] = [table := np.concatenate(pieces[i])]
        u, slope = np.split(table[:, 1:], 2, axis=1)
        logged = np.asarray(lanes.logged)[i]
        return Orbit(table[:, 0], u, slope, logged, rtol * _unit(np, system, np.abs(u).max(axis=0), logged))

    going, next_look = np.ones(count, bool), _CHUNK
    for steps in range(_CHUNK, _SOLVERS[solver] + 1, _CHUNK):
        before = np.asarray(lanes.t)
        lanes, tables = _kernel(system, solver)(lanes, np.array(rtol), np.array(-1.0 if backward else 1.0))
        tables = np.asarray(tables)
        advanced = np.diff(tables[..., 0], axis=1, prepend=before[:, None]) > 0
        advanced[:, 0] = steps == _CHUNK  # each table begins with where the lane stood
        for i in np.flatnonzero(going):
            pieces[i].append(tables[i, advanced[i]])
        going &= ((np.asarray(lanes.t) < np.asarray(lanes.until)) & np.isfinite(np.asarray(lanes.h)))[:count]
        if enough is not None and steps >= next_look:
            going[going], next_look = [not enough(orbit(int(i))) for i in np.flatnonzero(going)], 4 * steps // 3
        if not going.any():
            break
    return [orbit(i) for i in range(count)], going


def _unit(xp: Any, system: System, u: Any, logged: Any) -> Any:
    """What the relative tolerance is relative to, in each coordinate."""
    return xp.where(logged | system.angle, 1.0, _SMALL * system.width + xp.abs(u))


@functools.lru_cache(maxsize=64)
def _kernel(system: System, name: str) -> Callable[..., Any]:
    """Compiled: try `_CHUNK` steps on each lane, and record its time, coordinates and slopes after each."""
    solver = make_solver(name, rtol=1e-12, atol=1.0)  # in units of the allowed error, which suit every lane

    def state(u: jax.Array, logged: jax.Array) -> jax.Array:
        return jnp.where(logged, jnp.exp(jnp.clip(u, _DEEP, 700.0)), u) if system.population.any() else u

    def slope(t: jax.Array, u: jax.Array, theta: jax.Array, logged: jax.Array) -> jax.Array:
        y = state(u, logged)
        return system.rhs(t, y, theta) / jnp.where(logged, y, 1.0)

    def scaled(share: Any, w: jax.Array, args: Any) -> jax.Array:
        lane, h, scale = args
        return h * slope(lane.t + share * h, lane.u + scale * w, lane.theta, lane.logged) / scale

    def advance(lane: _Lanes, rtol: jax.Array, sign: jax.Array) -> tuple[_Lanes, jax.Array]:
        longest = jnp.fmin(system.period(lane.theta) / _STEPS_PER_FORCING, 1e30) if system.uses_time else 1e30

        def record(lane: _Lanes) -> jax.Array:
            return jnp.concatenate([lane.t[None], lane.u, lane.slope])

        def step(lane: _Lanes, _: None) -> tuple[_Lanes, jax.Array]:
            lands = lane.h >= lane.until - lane.t
            h = jnp.where(lands, lane.until - lane.t, lane.h)
            scale = jnp.maximum(rtol * _unit(jnp, system, lane.u, lane.logged), 1e-12 * jnp.abs(h * lane.slope))
            first = (False if name == "tsit5" else jnp.array(False), h * lane.slope / scale)
            span, origin = (jnp.zeros(()), jnp.ones(())), jnp.zeros_like(lane.u)
            w, error, _, (_, last), _ = solver.step(
                diffrax.ODETerm(scaled), *span, origin, (lane, sign * h, scale), first, False
            )
            size = jnp.where(jnp.isfinite(w + last + error), jnp.abs(error), jnp.inf).max()
            good = (size <= 1) & (h > 0)
            t = jnp.where(good, jnp.where(lands, lane.until, lane.t + h), lane.t)
            u = jnp.where(good, lane.u + scale * w, lane.u)
            following = jnp.minimum(h * jnp.clip(0.85 * size**-0.2, 0.2, 4.0), longest)
            lost = (t + following == t) | (jnp.abs(state(u, lane.logged)) > _VAST * system.width).any()
            lane = lane._replace(
                t=t, u=u, slope=jnp.where(good, last * scale / h, lane.slope), h=jnp.where(lost, jnp.nan, following)
            )
            return lane, record(lane)

        fresh = sign * slope(lane.t, lane.u, lane.theta, lane.logged)
        speed = jnp.abs(fresh / jnp.where(lane.logged, 1.0, system.width)).max()
        begun = lane.h != 0
        opening = jnp.fmin(1e-3 / jnp.maximum(speed, 1.0), longest)
        lane = lane._replace(slope=jnp.where(begun, lane.slope, fresh), h=jnp.where(begun, lane.h, opening))
        end, table = jax.lax.scan(step, lane, length=_CHUNK)
        return end, jnp.concatenate([record(lane)[None], table])

    return Kernel(lambda *args: jax.vmap(advance, in_axes=(0, None, None))(*args))
