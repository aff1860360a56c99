"""Many noisy paths, advanced side by side.

A path's noise is a function of the seed, of its number and of how many strides it has taken. So no result depends on
lanes, threads or on the other paths; and the paths of one number share their noise across parameter points, which
makes curves smooth.

The kernel takes a table of fixed height. A CPU works through it in narrow blocks, and skips those that have nothing to
do, so the last few paths of a run cost little. A GPU takes it whole, and the host reads from it once in a stride.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from basinscope.analysis.arrays import Integers, Mask, Numbers, States, Thetas
from basinscope.analysis.compilation import elementary
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.integration import helping
from basinscope.analysis.integration.chart import chart_of
from basinscope.analysis.integration.compiling import across_lanes
from basinscope.analysis.integration.devices import is_gpu
from basinscope.analysis.integration.hardware import run_on
from basinscope.analysis.integration.legs import STRIDE
from basinscope.analysis.integration.traced import Data
from basinscope.analysis.noise.driven import driven_system
from basinscope.analysis.noise.stepping import Course, NoisyStepper, NoisyWalk, Watchlist
from basinscope.analysis.rows import concatenate, padded, repeated, take
from basinscope.models.model import Model

_BLOCK = 128  # lanes of a CPU
_HEIGHTS = (_BLOCK, 8 * _BLOCK)  # of its table, for few paths and for many
_GPU_LANES = 2**16
_STRIDES_AT_ONCE = 256  # between two chances to report or to stop
_ROUNDING = 1e-9  # the share by which a step may be too long
_FAR = 1e3  # box sides. A path that is lost further out has diverged


class Paths(NamedTuple):
    theta: Float[Data, "*paths k"]
    number: Float[Data, "*paths"]  # among those of its point
    step: Float[Data, "*paths"]
    strides: Float[Data, "*paths"]  # that it has taken
    walk: NoisyWalk


class PathEnsemble:
    """Advances the paths of one model."""

    def __init__(
        self,
        model: Model,
        *,
        seed: int,
        size: int,
        devices: Sequence[jax.Device],
        levels: Callable[..., Array] | None = None,
    ) -> None:
        """`size` is about how many paths there will be at a time. They watch the `levels` of (t, y, theta)."""
        assert model._diffusion is not None
        self.system = driven_system(model)
        self.chart = chart_of(self.system)
        watched = levels and Watchlist.of(self.system, levels)
        self.stepper = NoisyStepper(chart=self.chart, processes=model._diffusion.processes, watched=watched)
        self._seed = seed
        self._key = np.random.SeedSequence(seed).generate_state(2)
        self._devices = devices
        self._on_gpu = is_gpu(devices[0])
        self._height = _GPU_LANES if self._on_gpu else _HEIGHTS[size > _HEIGHTS[0]]

    def begin(self, thetas: Thetas, starts: States, steps: Numbers, *, paths: int, first: Integers | int = 0) -> Paths:
        """So many paths from each start, at t = 0. Each start has its own parameters, step and `first` number."""
        row = repeated(len(starts), paths)
        number = np.tile(np.arange(paths), len(starts)) + np.broadcast_to(first, len(starts))[row]
        levels = self.stepper.watched.count if self.stepper.watched else 0
        drawn = 1 - np.random.default_rng(self._seed).random((number.max() + 1, levels))

        def course() -> Course:
            return Course(
                u=self.chart.encode(np.nan_to_num(starts))[row],
                lost=np.isnan(starts).any(axis=1)[row].astype(float),
                untouched=1 / drawn[number],
                arrival=np.full((len(row), levels), np.inf),
            )

        walk = NoisyWalk(t=np.zeros(len(row)), path=course(), twin=course())
        return Paths(
            theta=thetas[row], number=number.astype(float), step=steps[row], strides=np.zeros(len(row)), walk=walk
        )

    def advanced(self, paths: Paths, strides: Numbers | int) -> Paths:
        """Each path after so many further strides."""
        count = len(paths.step)
        wanted = np.broadcast_to(np.asarray(strides, float), count)
        kernel = advancing_kernel(self.stepper, gpu=self._on_gpu)

        def of_one_table(first: int) -> NoisyWalk:
            rows = slice(first, first + self._height)
            used = len(wanted[rows])
            table = jax.tree.map(lambda column: padded(column, self._height), take(paths, rows))
            device = self._devices[first // self._height % len(self._devices)]
            walk = run_on(device, kernel, table, np.pad(wanted[rows], (0, self._height - used)), self._key)
            return take(walk, slice(used))

        walks = helping.each(of_one_table, range(0, count, self._height))
        return paths._replace(strides=paths.strides + wanted, walk=concatenate(walks))

    def until(
        self, paths: Paths, time: Numbers, longest: Numbers, report: Callable[[Paths], object] | None = None
    ) -> Paths:
        """Each path at its later time, after equal steps that are no longer than its `longest`."""
        span = np.maximum(time - paths.walk.t, 0)
        left = strides_over(span, longest)
        paths = paths._replace(step=np.where(left > 0, span / (STRIDE * np.maximum(left, 1)), longest))
        for done in range(0, int(left.max()), _STRIDES_AT_ONCE):
            paths = self.advanced(paths, np.clip(left - done, 0, _STRIDES_AT_ONCE))
            if report:
                report(paths)
        return paths._replace(walk=paths.walk._replace(t=time.copy()))

    def states(self, course: Course) -> States:
        """NaN for those that are lost."""
        return np.where(course.lost[:, None] > 0, np.nan, self.chart.decode(course.u))

    def has_diverged(self, course: Course) -> Mask:
        offset = np.abs(self.chart.decode(course.u) - self.system.centre)
        return (course.lost > 0) & ((offset > _FAR * self.system.width) & ~self.system.angle).any(axis=1)


def strides_over(span: Numbers, longest: Numbers) -> Numbers:
    """How many strides cover each span, with steps that are no longer than its `longest`."""
    return np.ceil(span / (STRIDE * longest) * (1 - _ROUNDING))


@functools.lru_cache(maxsize=64)
def advancing_kernel(stepper: NoisyStepper, *, gpu: bool) -> Kernel:
    """From (a table of paths, the strides that each is to take, the seed's key) to their walks."""

    def two_steps(lane: tuple[NoisyWalk, Array, Array, Array]) -> NoisyWalk:
        return stepper.two_steps(*lane)

    def block(paths: Paths, wanted: Float[Array, " lanes"], key: UInt32[Array, " 2"]) -> NoisyWalk:
        """With the lanes along the last axis."""

        def pair(walk: NoisyWalk, normals: Array) -> tuple[NoisyWalk, None]:
            return across_lanes(stepper, two_steps, gpu=gpu)((walk, paths.theta, paths.step, normals)), None

        def stride(turn: Array, walk: NoisyWalk) -> NoisyWalk:
            normals = _normals(key, paths.number, paths.strides + turn, stepper.processes)
            after, _ = jax.lax.scan(pair, walk, normals)
            return jax.tree.map(lambda new, old: jnp.where(turn < wanted, new, old), after, walk)

        return jax.lax.fori_loop(0, wanted.max().astype(int), stride, paths.walk)

    def table(paths: Paths, wanted: Float[Array, " paths"], key: UInt32[Array, " 2"]) -> NoisyWalk:
        def in_lanes(rows: tuple[Paths, Array]) -> NoisyWalk:
            own, own_wanted = jax.tree.map(jnp.transpose, rows)
            return jax.tree.map(jnp.transpose, block(own, own_wanted, key))

        if gpu:
            return in_lanes((paths, wanted))
        shape = (len(wanted) // _BLOCK, _BLOCK)
        blocks = jax.tree.map(lambda column: column.reshape(*shape, *column.shape[1:]), (paths, wanted))
        return jax.tree.map(
            lambda column: column.reshape(len(wanted), *column.shape[2:]), jax.lax.map(in_lanes, blocks)
        )

    return Kernel(table)


def _normals(key: Array, number: Array, stride: Array, processes: int) -> Float[Array, "pairs 2 2 processes lanes"]:
    """For one stride, by Box and Muller's method, which reaches 6.7 standard deviations here.

    Philox and our own logarithm and sine make that five times as fast on a CPU as JAX's `normal`.
    """

    def of_one_path(number: Array, stride: Array) -> Array:
        own = jax.random.wrap_key_data(key, impl="philox4x32")
        for counter in (number, stride):
            own = jax.random.fold_in(own, counter.astype(np.uint32))
        return jax.random.bits(own, (STRIDE // 2, 2, processes), np.uint64)

    bits = jax.vmap(of_one_path, out_axes=-1)(number, stride)
    first, second = ((half.astype(np.uint32).astype(float) + 0.5) * 2.0**-32 for half in (bits >> 32, bits))
    radius = jnp.sqrt(-2 * elementary.log(first))
    angle = 2 * np.pi * second
    return jnp.stack([radius * elementary.cos(angle), radius * elementary.sin(angle)], axis=2)
