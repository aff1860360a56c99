"""What .ode and SBML files cannot say, worked out from its equations: populations, a box and the forcing period."""

import dataclasses
import math
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from basinscope.models.formats.levels import LevelledProgram
from basinscope.models.operations import OPERATIONS
from basinscope.models.program import Program

_SAMPLES = 2048
_HORIZON = 1000.0  # of the trial orbit
_TRIAL_WORK = 2_000_000  # operations that the trial orbit may take
_HUGE = 1e100  # a size at which an orbit has surely run away, and whose square is still a number


class Side(NamedTuple):
    """How far a state's side of the box reaches, and what is known of its sign."""

    high: float
    went_negative: bool  # on the trial orbit


def rates_at(program: Program, t: Any, y: np.ndarray, p: Mapping[str, Any]) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.array(np.broadcast_arrays(y[0], *program.run(np, t, y, p))[1:], float)


def as_numpy(params: Mapping[str, float]) -> dict[str, np.float64]:
    """Python's own floats would raise an error where NumPy's give inf or NaN."""
    return {name: np.float64(value) for name, value in params.items()}


def _varied(params: Mapping[str, float], rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Parameters near their defaults, so that nothing rests on a term that is switched off."""
    return {name: (value or 0.1) * rng.uniform(0.9, 1.0, _SAMPLES) for name, value in params.items()}


def signs(program: Program, params: Mapping[str, float], candidates: Collection[int]) -> tuple[set[int], bool]:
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
        if not leaving:
            return kept, any(rates.size and not rates.any() for rates in at_zero.values())
        kept -= leaving


def trial_orbit(
    program: Program, params: Mapping[str, float], first: np.ndarray, horizon: float = _HORIZON, atol: float = 1e-12
) -> tuple[np.ndarray, np.ndarray]:
    """The times and states of a rough orbit. It ends early if it fails, runs away or takes too much work."""
    from scipy.integrate import LSODA  # slow to import

    calls = _TRIAL_WORK // (len(program.steps) + 100)
    times, orbit = [0.0], [first]
    solver = LSODA(LevelledProgram(program, params), 0.0, first, horizon, rtol=1e-4, atol=atol)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a failed step, which ends the trial
        while solver.status == "running" and max(solver.nfev, len(times)) < calls and abs(orbit[-1]).max() < _HUGE:
            solver.step()
            times.append(solver.t)
            orbit.append(solver.y.copy())
    return np.array(times), np.array(orbit)


def largest_sizes(times: np.ndarray, orbit: np.ndarray) -> np.ndarray:
    """Each state's largest size on an orbit. For a state that runs away, the size of the start."""
    sizes = np.nan_to_num(np.abs(orbit), nan=_HUGE, posinf=_HUGE)
    early, largest = sizes[times <= times[-1] / 2].max(axis=0), sizes.max(axis=0)
    runs_away = (largest > 10 * early) & (largest > 1e6 * sizes[0].max())
    return np.clip(np.where(runs_away, sizes[0].max(), largest), 1 / _HUGE, _HUGE)


def seeded(start: np.ndarray) -> np.ndarray:
    """`start`, with a little of each state that is 0: an absent species would never grow."""
    return np.where(start == 0, 0.01 * min(np.abs(start[start != 0]), default=1.0), start)


def orbit_sides(program: Program, params: Mapping[str, float], start: np.ndarray) -> list[Side]:
    """Sides of about twice each state's size on the orbit from `start`."""
    times, orbit = trial_orbit(program, params, seeded(start))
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
    y = rng.uniform(0.1, 1, (len(program.outputs), _SAMPLES))
    with np.errstate(all="ignore"):
        period = WavePeriod(waves)(p, np)
        t = period * rng.uniform(0, 2, _SAMPLES)
        now = rates_at(program, t, y, p)
        for divisor in range(12, 0, -1):  # cos(t)^2 repeats twice in a turn
            if np.isfinite(period) and np.allclose(rates_at(program, t + period / divisor, y, p), now, 1e-9, 0, True):
                return WavePeriod(waves, divisor)
    return None
