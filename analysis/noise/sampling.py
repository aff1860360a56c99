"""Noisy paths over a fixed time: their states at given moments."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from basinscope.analysis.arrays import Integers, Numbers, SampleNumbers, Samples, State, StateMask, States, Thetas
from basinscope.analysis.integration.chart import TINY
from basinscope.analysis.integration.legs import STRIDE
from basinscope.analysis.integration.traced import Parameters, Scalar, Vector
from basinscope.analysis.noise.ensemble import PathEnsemble, Paths
from basinscope.analysis.noise.steps import first_steps, step_for
from basinscope.analysis.orbits.recording import Status
from basinscope.analysis.orbits.runs import Runs
from basinscope.analysis.rows import put
from basinscope.models.errors import InputError

_FINER = 4  # times the steps of an average, for single paths, which no check vouches for
_REDRAWS = 3
_JUDGED = 256  # states of each path


class Sampled(NamedTuple):
    last: Paths
    of_paths: Samples  # NaN from where a path is lost
    of_twins: Samples


def sampled(
    ensemble: PathEnsemble,
    paths: Paths,
    times: SampleNumbers,
    *,
    max_steps: int,
    report: Callable[[Paths], object] | None = None,
) -> Sampled:
    """Each path at its `times`. No step is longer than the one that its path has now."""
    longest = paths.step
    if (needed := times.max() / longest.min()) > max_steps:
        raise InputError(
            f"A path needs {needed:,.0f} steps of {longest.min():.3g} to reach t = {times.max():g}, and max_steps is "
            f"{max_steps:,}. Raise max_steps, or shorten the duration. Noisy paths take explicit steps, also if stiff."
        )
    states = np.empty((2, *times.shape, ensemble.system.n))
    for column, time in enumerate(times.T):
        paths = ensemble.until(paths, time, longest, report)
        states[0, :, column] = ensemble.states(paths.walk.path)
        states[1, :, column] = ensemble.states(paths.walk.twin)
    return Sampled(last=paths, of_paths=states[0], of_twins=states[1])


def noisy_runs(
    ensemble: PathEnsemble,
    thetas: Thetas,
    starts: States,
    times: Numbers,
    *,
    number: Integers,
    step: float | None,
    max_steps: int,
) -> Runs:
    """One path from each start, with that `number`. Without a `step`, one that meets a faster pace is redrawn."""
    count = len(starts)
    horizon = max(times[-1], TINY)
    if step is None:
        distinct, own = np.unique(np.hstack([thetas, np.nan_to_num(starts)]), axis=0, return_inverse=True)
        cases = np.hsplit(distinct, [thetas.shape[1]])
        steps = first_steps(ensemble, *cases, horizon=horizon * STRIDE, forced_for=np.full(len(distinct), horizon))
        steps = steps[own.ravel()] / _FINER
    else:
        steps = np.full(count, step)
    runs = Runs(
        states=np.empty((count, len(times), starts.shape[1])), status=np.empty(count, int), reached=np.empty(count)
    )
    rows = np.arange(count)
    for _ in range(1 if step else _REDRAWS):
        paths = ensemble.begin(thetas[rows], starts[rows], steps[rows], paths=1, first=number[rows])
        found = sampled(ensemble, paths, np.broadcast_to(times, (len(rows), len(times))), max_steps=max_steps)
        course = found.last.walk.path
        status = np.select([ensemble.has_diverged(course), course.lost > 0], [Status.DIVERGED, Status.NOT_FINITE])
        reached = np.where(np.isfinite(found.of_paths).all(axis=2), times, 0).max(axis=1)
        put(runs, rows, Runs(states=found.of_paths, status=status, reached=reached))

        some = slice(None, None, 1 + len(times) // _JUDGED)
        met = found.of_paths[:, some]
        asked = step_for(ensemble.chart, thetas[rows], met, np.broadcast_to(times[some], met.shape[:2]))
        is_too_long = asked < steps[rows]
        steps[rows] = asked / _FINER
        rows = rows[is_too_long]
        if not len(rows):
            break
    if times[0] == 0:  # exactly, and not through their logarithms
        runs.states[:, 0] = starts
    return runs


def extinction_levels(
    viable: State, *, watched: StateMask, logged: StateMask
) -> Callable[..., Float[Array, " levels"]]:
    """Positive where a population is below its viable size. In logarithms where the chart is, to be straight there."""

    def levels(t: Scalar, y: Vector, theta: Parameters) -> Float[Array, " levels"]:
        def of(i: int) -> Scalar:
            return np.log(viable[i]) - jnp.log(y[i] + TINY) if logged[i] else viable[i] - y[i]

        return jnp.stack([of(i) for i in np.flatnonzero(watched).tolist()])

    return levels
