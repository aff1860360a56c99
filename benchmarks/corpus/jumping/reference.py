"""Where a start of a map, or of a flow with resets, ends up, by a method that shares no code with basinscope.

An orbit is reduced to its *visits*: a map's iterates, a forced flow's states at whole periods, or else the states just
after each reset. SciPy's DOP853 locates the resets. The late visits either repeat or they do not, and if not, a twin
orbit tells chaos from a torus.
"""

import ast
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.corpus.formulas import ON_ARRAYS, function_of, parse
from benchmarks.corpus.systems import System

_ITERATES = 20_000
_VISITS = 600  # of a flow
_LONGEST_TIME = 5000.0  # after which fewer will do
_FEWEST_VISITS = 64
_LATE = 1 / 4  # of the visits
_REPEATS = 1e-6  # box sides
_FAR = 1e8
_TWIN = 1e-9
_PARTED = 1e-3
_QUIET = 2000.0  # a time without a reset, after which an unforced orbit has had its last
_STEPS_PER_PERIOD = 32  # at least, so that few grazes are missed
_LONGEST_STEP = 0.25
_ENDLESS = 1e-7  # the gap between two resets
_ASIDE = 1e-9  # a time after a reset, within which its own condition is not watched


class Fate(NamedTuple):
    kind: str  # rest, cycle, torus, chaos, diverged or endless
    period: float = np.nan
    visits: np.ndarray = np.empty((0, 0))  # the late ones


class _Ended(Exception):
    def __init__(self, fate: Fate) -> None:
        self.fate = fate


class _WithExpm1(ast.NodeTransformer):
    """1 - exp(-x) would round to zero in a deep trough, and make a population extinct."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        match self.generic_visit(node):
            case ast.BinOp(ast.Constant(1), ast.Sub(), ast.Call(ast.Name(id="exp"), arguments)):
                return ast.UnaryOp(ast.USub(), ast.Call(ast.Name(id="expm1"), arguments, []))
        return node


def _compiled(system: System, *texts: object) -> Callable:
    formulas = [_WithExpm1().visit(parse(str(text), system)) for text in texts]
    return function_of(formulas, system.states, ON_ARRAYS | {"expm1": np.expm1})


def _number(system: System, text: object) -> float:
    return _compiled(system, text)(0.0, *system.box[0])[0]


def period_of(system: System) -> float | None:
    periods = [reset["every"] for reset in system.file.get("resets", []) if "every" in reset]
    period = system.file.get("forcing_period", periods[0] if periods else None)
    return None if period is None else _number(system, period)


def _iterates(system: System, y: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    image = _compiled(system, *system.file["map"].values())
    period = round(period_of(system) or 1)
    for t in range(2**62):
        if t % period == 0:
            yield t, y
        y = np.array(image(t % period, *y))


def _event(system: System, condition: str) -> Callable:
    comparison = parse(condition, system)
    sides = function_of([comparison.left, comparison.comparators[0]], system.states, ON_ARRAYS)
    sign = 1 if isinstance(comparison.ops[0], ast.Gt | ast.GtE) else -1

    def level(t: float, y: np.ndarray) -> float:
        return sign * np.subtract(*sides(t, *y))

    level.terminal = True
    level.direction = 1
    return level


def _flow_visits(system: System, y: np.ndarray, rtol: float) -> Iterator[tuple[float, np.ndarray]]:
    field = _compiled(system, *system.file["equations"].values())
    resets = system.file["resets"]
    images = [_compiled(system, *(reset["set"].get(state, state) for state in system.states)) for reset in resets]
    conditional = [i for i, reset in enumerate(resets) if "when" in reset]
    events = [_event(system, resets[i]["when"]) for i in conditional]
    period = period_of(system)
    pulses = [(_number(system, reset.get("at", period)), i) for i, reset in enumerate(resets) if "every" in reset]
    longest = min(period / _STEPS_PER_PERIOD, _LONGEST_STEP) if period and events else _LONGEST_STEP
    options = {"method": "DOP853", "rtol": rtol, "atol": rtol * 1e-3 * system.width, "max_step": longest}

    def rates(t: float, y: np.ndarray) -> list[float]:
        return field(t, *y)

    def to_next_reset(t: float, y: np.ndarray, until: float) -> tuple[float, np.ndarray, bool]:
        run = solve_ivp(rates, (t, until), y, events=events or None, **options)
        if run.status < 0:
            raise _Ended(Fate("diverged"))
        if run.status == 0:
            return until, run.y[:, -1], False
        (acting, *_) = (i for i, times in zip(conditional, run.t_events) if len(times))
        if t > 0 and run.t[-1] - t < _ENDLESS:
            raise _Ended(Fate("endless"))
        after = np.array(images[acting](run.t[-1], *run.y[:, -1]))
        return run.t[-1] + _ASIDE, after + _ASIDE * np.array(rates(run.t[-1], after)), True

    t = 0.0
    while period is None:
        t, y, was_reset = to_next_reset(t, y, t + _QUIET)
        if not was_reset:
            is_still = np.abs(rates(t, y) / system.width).max() < _REPEATS
            raise _Ended(Fate("rest" if is_still else "unknown", visits=y[None]))
        yield t, y
    for lap in range(2**62):
        yield lap * period, y
        t = 0.0
        for stop, pulse in [*sorted(pulses), (period, None)]:
            while t < stop:
                t, y, _ = to_next_reset(t, y, stop)
            y = y if pulse is None else np.array(images[pulse](t, *y))


def gaps(system: System, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """In box sides."""
    difference = np.where(system.angles, (a - b + np.pi) % (2 * np.pi) - np.pi, a - b)
    return np.abs(difference / system.width).max(axis=-1)


def fate_of(system: System, start: np.ndarray, *, rtol: float) -> Fate:
    is_map = "map" in system.file
    count = _ITERATES if is_map else _VISITS

    def visits(y: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        found = []
        for _, (t, state) in zip(range(count), _iterates(system, y) if is_map else _flow_visits(system, y, rtol)):
            if not (np.abs(state / system.width) < _FAR)[~system.angles].all():
                raise _Ended(Fate("diverged"))
            found.append((t, state))
            if not is_map and t > _LONGEST_TIME and len(found) >= _FEWEST_VISITS:
                break
        return np.array([t for t, _ in found]), np.array([state for _, state in found])

    try:
        with np.errstate(all="ignore"):
            times, late = (column[-int(_LATE * len(column)) :] for column in visits(start, count))
            for laps in range(1, len(late) // 3):
                if gaps(system, late[laps:], late[:-laps]).max() < _REPEATS:
                    period = times[-1] - times[-1 - laps]
                    return Fate("rest" if is_map and period == 1 else "cycle", period, late[-laps:])
            one, twin = (visits(late[-1] + nudge * system.width, len(late))[1] for nudge in (0, _TWIN))
    except _Ended as end:
        return end.fate
    return Fate("chaos" if gaps(system, one[: len(twin)], twin[: len(one)]).max() > _PARTED else "torus", visits=late)
