"""What `first_passage` and `occupancy` share: their checked arguments, their workers and their count of paths."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array

from basinscope.analysis.arrays import Numbers, States, Thetas
from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.cores import cores
from basinscope.analysis.integration import helping
from basinscope.analysis.integration.scale import Scale
from basinscope.analysis.noise.basins import DriftBasins
from basinscope.analysis.noise.ensemble import PathEnsemble
from basinscope.analysis.noise.steps import StepCheck, first_steps
from basinscope.analysis.tipping.prelude import check_forcing
from basinscope.models.checks import finite
from basinscope.models.errors import InputError
from basinscope.models.model import Model
from basinscope.models.parameters import ParameterGrid, Params, parameter_grid
from basinscope.models.system import system_of
from basinscope.sweeps.api import results
from basinscope.sweeps.api.bars import Counter, Shown, counting
from basinscope.sweeps.planning.starts import Starts, starts_of, whole
from basinscope.sweeps.running.workers import devices_for, worthwhile_device

MOST_VALUES = 2**27  # of a result: one gigabyte
_STARTS_IN_A_PATH = 64  # of a sweep, that cost as much
_SAMPLES = 256  # that look for the attractors of the drift


@dataclass(frozen=True, kw_only=True)
class NoisyCall:
    model: Model
    grid: ParameterGrid
    start: Starts
    paths: int
    seed: int
    step: float | None
    max_steps: int
    devices: list[Any]
    workers: int

    def ensemble(self, levels: Callable[..., Array] | None = None) -> PathEnsemble:
        return PathEnsemble(
            self.model, seed=self.seed, size=self.grid.size * self.paths, devices=self.devices, levels=levels
        )

    def groups(self, *, paths_at_once: int) -> Iterator[tuple[int, Thetas, States]]:
        """A few points at a time, to bound the memory: the number of the first, their parameters and their starts."""
        size = max(paths_at_once // self.paths, 1)
        for first in range(0, self.grid.size, size):
            thetas = self.grid.thetas(slice(first, first + size))
            yield first, thetas, results.placed(self.start, thetas)

    def first_steps(self, ensemble: PathEnsemble, thetas: Thetas, starts: States, *, horizon: float) -> Numbers:
        if self.step is not None:
            return np.full(len(thetas), self.step)
        forced_for = np.full(len(thetas), horizon if np.isfinite(horizon) else 0.0)
        if self.model._end is not None:
            forced_for = np.fmin(self.model._final_times(thetas), horizon)
        return first_steps(ensemble, thetas, starts, horizon=horizon, forced_for=np.nan_to_num(forced_for, posinf=0))

    def basins(self, thetas: Thetas) -> DriftBasins:
        check_forcing(self.model, thetas)
        scale = Scale(points=self.grid.size, trajectories=self.grid.size * self.paths * _STARTS_IN_A_PATH)
        engine = Engine(self.model, Settings(), self.devices, scale=scale)
        return DriftBasins(engine, self.model, thetas, starts_of(self.model, None, _SAMPLES, 0).at(np.arange(_SAMPLES)))

    @contextlib.contextmanager
    def working(self, progress: Shown) -> Iterator["PathCount"]:
        with (
            counting(progress, "paths") as count,
            ThreadPoolExecutor(self.workers) as pool,
            helping.helped_by(pool.map),
        ):
            yield PathCount(count, points=self.grid.size, paths=self.paths)

    def attributes(self) -> dict[str, Any]:
        of_the_noise = {"noise": sense_of(self.model), "paths": self.paths, "seed": self.seed}
        return results.attributes(self.model, self.grid, self.start) | of_the_noise


class PathCount:
    """Progress. Paths that are run again with a shorter step add to the total."""

    def __init__(self, count: Counter, *, points: int, paths: int) -> None:
        self._count = count
        self._paths = paths
        self._total = points * paths
        self._done = 0.0
        count(0, self._total)

    def expect_again(self, points: int) -> None:
        self._total += points * self._paths

    def add(self, done: float) -> None:
        self._done += done
        self._count(round(self._done), self._total)


def noisy_call(
    name: str,
    model: Model,
    initial: Any,
    params: Params,
    *,
    paths: Any,
    seed: Any,
    step: Any,
    max_steps: Any,
    device: Any,
    workers: Any,
) -> NoisyCall:
    refuse_without_noise(model, name)
    grid = parameter_grid(model, params)
    paths = whole("paths", paths, 2)
    if grid.size * paths > MOST_VALUES // 2:
        raise InputError(f"{grid.size * paths:,} paths are too many to hold. Ask for fewer paths or points at a time.")
    worth = grid.size * paths * _STARTS_IN_A_PATH
    return NoisyCall(
        model=model,
        grid=grid,
        start=results.one_start(model, initial, grid),
        paths=paths,
        seed=whole("seed", seed, 0),
        step=positive("step", step),
        max_steps=Settings(max_steps=max_steps).max_steps,
        devices=devices_for(worthwhile_device(device, trajectories=worth, states=len(model.states))),
        workers=cores() if workers is None else whole("workers", workers, 1),
    )


def refuse_without_noise(model: Model, call: str) -> None:
    system_of(model)
    if model._noise is None:
        raise InputError(
            f"{call} needs noise, and {model.name!r} has none. Add a table [noise] to its file, with lines such as "
            f'{model.states[0]} = "sigma", or pass noise= to Model.'
        )


def sense_of(model: Model) -> str:
    return "Stratonovich" if model.stratonovich else "Ito"


def positive(what: str, value: Any) -> float | None:
    """An argument that may be left out."""
    if value is not None and finite(what, value) <= 0:
        raise InputError(f"{what} must be positive, not {value}.")
    return None if value is None else float(value)


def warn_of_steps(check: StepCheck, *, fixed: bool) -> None:
    if failing := int((check.excess > 1).sum()):
        remedy = "Give a shorter step, or none" if fixed else "No shorter one that was tried passed either"
        warn(f"At {failing} of {len(check.step)} parameter points the result changes with the step. {remedy}.")


def warn(text: str) -> None:
    """At the line of the user's call, from a function that the public one calls."""
    warnings.warn(text, RuntimeWarning, stacklevel=6)
