"""What an .ode file cannot say, worked out from its equations: populations, a box and the forcing period."""

import dataclasses
import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from basinscope.models.operations import OPERATIONS
from basinscope.models.program import Program

_SAMPLES = 2048
_HORIZON = 1000.0  # of the trial orbit
_TRIAL_WORK = 2_000_000  # operations that the trial orbit may take


def _rates(program: Program, t: Any, y: np.ndarray, p: Mapping[str, Any]) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.array(np.broadcast_arrays(y[0], *program.run(np, t, y, p))[1:], float)


def _varied(params: Mapping[str, float], rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Parameters near their defaults, so that nothing rests on a term that is switched off."""
    return {name: (value or 0.1) * rng.uniform(0.9, 1.0, _SAMPLES) for name, value in params.items()}


def signs(program: Program, params: Mapping[str, float], candidates: Collection[int]) -> tuple[set[int], bool]:
    """The candidate states that cannot turn negative while the others do not, and whether one can die out."""
    rng, n = np.random.default_rng(0), len(program.outputs)
    sizes, flips = 10 ** rng.uniform(-4, 6, (n, _SAMPLES)), rng.choice([-1.0, 1.0], (n, _SAMPLES))
    t, p, kept = rng.uniform(0, _HORIZON, _SAMPLES), _varied(params, rng), set(candidates)
    while True:
        at_zero = {}
        for i in kept:
            y = sizes * np.where(np.isin(range(n), list(kept))[:, None], 1.0, flips)
            y[i] = 0.0
            rates = _rates(dataclasses.replace(program, outputs=program.outputs[i : i + 1]), t, y, p)
            at_zero[i] = rates[~np.isnan(rates)]
        leaving = {i for i, rates in at_zero.items() if (rates < 0).any()}
        if not leaving:
            return kept, any(rates.size and not rates.any() for rates in at_zero.values())
        kept -= leaving


def reach(program: Program, params: Mapping[str, float], start: Sequence[float]) -> list[tuple[float, bool]]:
    """For each state on a trial orbit from `start`: a round number of twice its size, and whether it went negative."""
    from scipy.integrate import LSODA  # slow to import

    first = np.array(start, float)
    first[first == 0] = 0.01 * min(np.abs(first[first != 0]), default=1.0)  # an absent species would never grow
    p, calls = {name: np.float64(value) for name, value in params.items()}, _TRIAL_WORK // (len(program.steps) + 100)
    times, orbit, least = [0.0], [np.abs(first)], first
    solver = LSODA(lambda t, y: _rates(program, np.float64(t), y, p), 0.0, first, _HORIZON, rtol=1e-4, atol=1e-12)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a failed step, which ends the trial
        while solver.status == "running" and solver.nfev < calls and len(times) < calls and orbit[-1].max() < 1e100:
            solver.step()
            times.append(solver.t)
            least = np.fmin(least, solver.y)
            orbit.append(np.nan_to_num(np.abs(solver.y), nan=1e100, posinf=1e100))
    early, largest = np.max(np.array(orbit)[np.array(times) <= times[-1] / 2], axis=0), np.max(orbit, axis=0)
    runs_away = (largest > 10 * early) & (largest > 1e6 * orbit[0].max())
    sizes = np.where(runs_away, orbit[0].max(), largest)
    sizes = np.where((np.array(start) == 0) & (sizes <= orbit[0]), max(sizes.max(), 0.5), sizes)
    return [(_rounded(2 * size), low < -1e-3 * size) for size, low in zip(np.clip(sizes, 1e-100, 1e100), least)]


def _rounded(size: float) -> float:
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
        now = _rates(program, t, y, p)
        for divisor in range(12, 0, -1):  # cos(t)^2 repeats twice in a turn
            if np.isfinite(period) and np.allclose(_rates(program, t + period / divisor, y, p), now, 1e-9, 0, True):
                return WavePeriod(waves, divisor)
    return None
