"""What .ode and SBML files cannot say, worked out from its equations: populations, a box and the forcing period."""

import dataclasses
import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from basinscope.models.formats.levels import LevelledProgram
from basinscope.models.operations import OPERATIONS
from basinscope.models.program import Program
from basinscope.models.resets import Reset

_SAMPLES = 2048
_HORIZON = 1000.0  # of the trial orbit
_TRIAL_WORK = 2_000_000  # operations that the trial orbit may take
_TRIAL_ITERATES = 1000  # of a map
_TRIAL_RESETS = 200
_BISECTIONS = 12  # of a step in which a reset acts
_HUGE = 1e100  # a size at which an orbit has surely run away, and whose square is still a number


class Side(NamedTuple):
    """How far a state's side of the box reaches, and what is known of its sign."""

    high: float
    went_negative: bool  # on the trial orbit


class WrittenReset(NamedTuple):
    """A reset that a file's formulas give, so that NumPy can compute it."""

    columns: list[int]  # of the states that it changes
    values: Program
    when: Program | None
    times: Program | None

    @staticmethod
    def of(reset: Reset, states: Sequence[str]) -> "WrittenReset":
        assert isinstance(reset.values, Program)
        return WrittenReset(
            columns=[states.index(state) for state in reset.states],
            values=reset.values,
            when=reset.when if isinstance(reset.when, Program) else None,
            times=getattr(reset.at, "__self__", None),
        )

    def holds(self, t: float, y: np.ndarray, p: Mapping[str, Any]) -> bool:
        if self.when is not None:
            return bool(rates_at(self.when, np.float64(t), y, p)[0])
        return self.times is not None and bool(t >= rates_at(self.times, np.float64(t), y, p)[0])

    def applied(self, t: Any, y: np.ndarray, p: Mapping[str, Any]) -> np.ndarray:
        after = y.copy()
        after[self.columns] = rates_at(self.values, t, y, p)
        return after

    def smooth_parts(self) -> list[Program]:
        """Its values, and the numbers that its condition compares."""
        if self.when is None:
            return [self.values]
        steps = [self.when.steps[index] for index in self.when.needed]
        sides = tuple(arg for name, args in steps if name in ("<", "<=", ">", ">=") for arg in args)
        return [self.values, dataclasses.replace(self.when, outputs=sides)]


def rates_at(program: Program, t: Any, y: np.ndarray, p: Mapping[str, Any]) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.array(np.broadcast_arrays(y[0], *program.run(np, t, y, p))[1:], float)


def as_numpy(params: Mapping[str, float]) -> dict[str, np.float64]:
    """Python's own floats would raise an error where NumPy's give inf or NaN."""
    return {name: np.float64(value) for name, value in params.items()}


def _varied(params: Mapping[str, float], rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Parameters near their defaults, so that nothing rests on a term that is switched off."""
    return {name: (value or 0.1) * rng.uniform(0.9, 1.0, _SAMPLES) for name, value in params.items()}


def signs(
    program: Program,
    params: Mapping[str, float],
    candidates: Collection[int],
    *,
    discrete: bool = False,
    resets: Sequence[WrittenReset] = (),
) -> tuple[set[int], bool]:
    """The candidate states that cannot turn negative while the others do not, and whether one can die out."""
    rng, n = np.random.default_rng(0), len(program.outputs)
    sizes, flips = 10 ** rng.uniform(-4, 6, (n, _SAMPLES)), rng.choice([-1.0, 1.0], (n, _SAMPLES))
    t, p, kept = rng.uniform(0, _HORIZON, _SAMPLES), _varied(params, rng), set(candidates)
    while True:
        at_zero, y = {}, sizes * np.where(np.isin(range(n), list(kept))[:, None], 1.0, flips)
        for i in kept:
            y[i] = 0.0
            rates = rates_at(dataclasses.replace(program, outputs=program.outputs[i : i + 1]), t, y, p)
            at_zero[i], y[i] = rates[~np.isnan(rates)], sizes[i]
        leaving = {i for i, rates in at_zero.items() if (rates < 0).any()}
        # A jump can turn a state negative from any size.
        images = [rates_at(program, t, y, p)] if discrete else [reset.applied(t, y, p) for reset in resets]
        leaving |= {i for i in kept for image in images if (image[i] < 0).any()}
        if not leaving:
            return kept, any(rates.size and not rates.any() for rates in at_zero.values())
        kept -= leaving


def trial_orbit(
    program: Program,
    params: Mapping[str, float],
    first: np.ndarray,
    horizon: float = _HORIZON,
    atol: float = 1e-12,
    resets: Sequence[WrittenReset] = (),
) -> tuple[np.ndarray, np.ndarray]:
    """The times and states of a rough orbit. It ends early if it fails, runs away or takes too much work."""
    from scipy.integrate import LSODA  # slow to import

    calls = _TRIAL_WORK // (len(program.steps) + 100)
    times, orbit = [0.0], [first]
    field = LevelledProgram(program, params)
    p = as_numpy(params)
    solver = LSODA(field, 0.0, first, horizon, rtol=1e-4, atol=atol)
    held = [reset.holds(0.0, first, p) for reset in resets]
    jumps = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a failed step, which ends the trial
        while solver.status == "running" and max(solver.nfev, len(times)) < calls and abs(orbit[-1]).max() < _HUGE:
            solver.step()
            times.append(solver.t)
            orbit.append(solver.y.copy())
            holds = [reset.holds(solver.t, solver.y, p) for reset in resets]
            turned = [reset for reset, now, before in zip(resets, holds, held) if now and not before]
            held = holds
            if not turned:
                continue
            times[-1], orbit[-1], acting = _first_turning(turned, solver, p)
            after = orbit[-1]
            for reset in acting:
                after = reset.applied(np.float64(times[-1]), after, p)
            jumps += 1
            if jumps > _TRIAL_RESETS or not np.isfinite(after).all():
                break
            calls -= solver.nfev
            held = [other.holds(times[-1], after, p) for other in resets]
            solver = LSODA(field, times[-1], after, horizon, rtol=1e-4, atol=atol)
            times.append(times[-1])
            orbit.append(after)
    return np.array(times), np.array(orbit)


def _first_turning(
    turned: Sequence[WrittenReset], solver: Any, p: Mapping[str, Any]
) -> tuple[float, np.ndarray, Sequence[WrittenReset]]:
    """The time and the state at which the first of these conditions turned true in a solver's last step, and which."""
    orbit = solver.dense_output()
    early = solver.t_old
    late = solver.t
    for _ in range(_BISECTIONS):
        middle = (early + late) / 2
        holding = [reset for reset in turned if reset.holds(middle, orbit(middle), p)]
        if holding:
            late = middle
            turned = holding
        else:
            early = middle
    return late, orbit(late), turned


def largest_sizes(times: np.ndarray, orbit: np.ndarray) -> np.ndarray:
    """Each state's largest size on an orbit. For a state that runs away, the size of the start."""
    sizes = np.nan_to_num(np.abs(orbit), nan=_HUGE, posinf=_HUGE)
    early, largest = sizes[times <= times[-1] / 2].max(axis=0), sizes.max(axis=0)
    runs_away = (largest > 10 * early) & (largest > 1e6 * sizes[0].max())
    return np.clip(np.where(runs_away, sizes[0].max(), largest), 1 / _HUGE, _HUGE)


def seeded(start: np.ndarray) -> np.ndarray:
    """`start`, with a little of each state that is 0: an absent species would never grow."""
    return np.where(start == 0, 0.01 * min(np.abs(start[start != 0]), default=1.0), start)


def orbit_sides(
    program: Program, params: Mapping[str, float], start: np.ndarray, resets: Sequence[WrittenReset]
) -> list[Side]:
    """Sides of about twice each state's size on the orbit from `start`."""
    return _sides_around(start, *trial_orbit(program, params, seeded(start), resets=resets))


def map_sides(
    program: Program, params: Mapping[str, float], start: np.ndarray, resets: Sequence[WrittenReset]
) -> list[Side]:
    """The same for a map, which has no resets."""
    orbit = [seeded(start)]
    while len(orbit) < _TRIAL_ITERATES and np.abs(orbit[-1]).max() < _HUGE:
        orbit.append(rates_at(program, np.float64(len(orbit) - 1), orbit[-1], as_numpy(params)))
    return _sides_around(start, np.arange(len(orbit)), np.array(orbit))


def _sides_around(start: np.ndarray, times: np.ndarray, orbit: np.ndarray) -> list[Side]:
    sizes = largest_sizes(times, orbit)
    sizes = np.where((start == 0) & (sizes <= orbit[0]), max(sizes.max(), 0.5), sizes)
    return [Side(rounded(2 * size), low < -1e-3 * size) for size, low in zip(sizes, np.fmin.reduce(orbit))]


def rounded(size: float) -> float:
    """The next of 1, 2, 5, 10, ..., with some slack, so that a size like 2.000001 does not hang on rounding."""
    rounds = (float(f"{digit}e{math.floor(math.log10(size))}") for digit in (1, 2, 5, 10))
    return next(value for value in rounds if value >= 0.99 * size)


@dataclass(frozen=True)
class WavePeriod:
    """The period of the slowest sine or cosine of time, over `divisor`, as a function of the parameters."""

    phases: Program
    divisor: int = 1

    def __call__(self, p: Mapping[str, Any], xp: Any = jnp) -> Any:
        late, early = (self.phases.run(xp, xp.asarray(t), None, p) for t in (1.0, 0.0))
        speeds = xp.abs(xp.array(late) - xp.array(early))
        return 2 * np.pi / (self.divisor * speeds.min(axis=0))


def wave_period(program: Program, params: Mapping[str, float]) -> WavePeriod | None:
    """The least period of equations that are forced by sines and cosines; None if they do not repeat with them."""
    inputs: dict[int, set[str]] = {}
    phases = []
    for index in program.needed:
        name, args = program.steps[index]
        steps = [arg for arg in args if isinstance(arg, int)] if name in OPERATIONS else []
        inputs[index] = set().union(*(inputs[step] for step in steps)) if steps else {name}
        if name in ("sin", "cos") and inputs[index] - {"parameter"} == {"time"}:
            phases.append(args[0])
    if not phases:
        return None
    rng, waves = np.random.default_rng(0), dataclasses.replace(program, outputs=tuple(phases))
    p = {name: values[0] for name, values in _varied(params, rng).items()}
    y = rng.uniform(0.1, 1, (len(program.outputs), _SAMPLES))  # a row for each state, at least
    with np.errstate(all="ignore"):
        period = WavePeriod(waves)(p, np)
        t = period * rng.uniform(0, 2, _SAMPLES)
        now = rates_at(program, t, y, p)
        for divisor in range(12, 0, -1):  # cos(t)^2 repeats twice in a turn
            if np.isfinite(period) and np.allclose(rates_at(program, t + period / divisor, y, p), now, 1e-9, 0, True):
                return WavePeriod(waves, divisor)
    return None
