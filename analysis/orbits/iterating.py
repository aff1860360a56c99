"""The orbits of maps."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from basinscope.analysis.arrays import Numbers, SampleNumbers, Samples, States, Thetas
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.dynamics.maps import iterated, turned
from basinscope.analysis.integration.chart import VAST, Chart, chart_of
from basinscope.analysis.integration.traced import Data, Flag, Scalar
from basinscope.analysis.orbits.recording import ROWS, Limits, OrbitsInLanes, Status, status_of_fault
from basinscope.analysis.rows import padded
from basinscope.models.system import System

_LANES = 128


class _MapLane(NamedTuple):
    theta: Float[Data, "*orbits k"]
    logged: Bool[Data, "*orbits n"]
    t: Float[Data, "*orbits"]
    u: Float[Data, "*orbits n"]
    dial: Float[Data, "*orbits"]
    status: Float[Data, "*orbits"]


class MapRecorder(OrbitsInLanes):
    """A `Recorder` for a map. Unless it is `dithered` (`dynamics/maps.py`), the map is iterated as it is written."""

    def __init__(
        self, system: System, thetas: Thetas, starts: States, *, lanes: int, limits: Limits, dithered: bool = False
    ) -> None:
        self._chart = chart_of(system)
        self._logged = self._chart.logged & (starts > 0)
        self._kernel = _kernel(self._chart, dithered)
        super().__init__(count=len(starts), lanes=lanes, limits=limits)
        zeros = np.zeros(self._count)
        u = self._chart.encode(starts, self._logged)
        first = _MapLane(theta=thetas, logged=self._logged, t=zeros, u=u, dial=zeros, status=zeros + Status.COMPLETE)
        self._lanes = _MapLane._make(padded(column, lanes) for column in first)

    def at_times(self, times: SampleNumbers) -> Samples:
        """Each orbit's states at up to `ROWS` further times of its own; NaN at those that it does not reach."""
        self._lanes, rows = self._kernel(self._lanes, padded(padded(times.T, ROWS).T, self._width), self._limits)
        reached, u = (np.asarray(part)[: self._count, : times.shape[1]] for part in rows)
        return np.where((reached >= times)[:, :, None], self._chart.decode(u, self._logged[:, None]), np.nan)


@functools.lru_cache(maxsize=64)
def _kernel(chart: Chart, dithered: bool) -> Kernel:
    def record(lane: _MapLane, times: Float[Array, " rows"], limits: Limits) -> tuple[_MapLane, tuple[Array, Array]]:
        def step(lane: _MapLane) -> _MapLane:
            after = iterated(chart, lane.t, lane.u, lane.theta, lane.logged, lane.dial if dithered else None)
            is_vast = (jnp.abs(chart.state(after.u, lane.logged)) > limits.vast).any()
            status = jnp.where(lane.t >= limits.max_steps, Status.OUT_OF_STEPS.value, status_of_fault(after.fault))
            status = jnp.where(is_vast, Status.DIVERGED.value, status)
            moves = status == Status.COMPLETE.value
            u = jnp.where(moves, after.u, lane.u)
            return lane._replace(t=lane.t + moves, u=u, dial=turned(lane.dial), status=status)

        def add_time(lane: _MapLane, until: Scalar) -> tuple[_MapLane, tuple[Array, Array]]:
            def under_way(lane: _MapLane) -> Flag:
                return (lane.t < until) & (lane.status == Status.COMPLETE.value)

            lane = jax.lax.while_loop(under_way, step, lane)
            return lane, (lane.t, lane.u)

        return jax.lax.scan(add_time, lane, times)

    return Kernel(lambda *arguments: jax.vmap(record, in_axes=(0, 0, None))(*arguments))


def iterates(system: System, thetas: Thetas, starts: States, counts: Numbers | int) -> Iterator[States]:
    """So many states of each orbit on an attractor, from its start on. NaN where it cannot be followed."""
    counts = np.broadcast_to(counts, len(starts)).round().astype(int)
    limits = Limits(rtol=0.0, atol=0.0, max_steps=np.inf, vast=np.full(system.n, VAST))
    for first in range(0, len(starts), _LANES):
        part = slice(first, first + _LANES)
        recorder = MapRecorder(system, thetas[part], starts[part], lanes=_LANES, limits=limits, dithered=True)
        times = np.tile(np.arange(counts[part].max(), dtype=float), (len(counts[part]), 1))
        pieces = [recorder.at_times(times[:, begin : begin + ROWS]) for begin in range(0, times.shape[1], ROWS)]
        for orbit, count in zip(system.wrap(np.concatenate(pieces, axis=1)), counts[part]):
            yield orbit[:count]
