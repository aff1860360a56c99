"""Landmarks: the times at which something happens to a field's dependence on time, however briefly.

No sampling of a field can find a pulse that is narrower than its spacing. But a pulse is computed from slower things:
`(t > a) * (t < a + w)` from two comparisons that each flip once, and `exp(-((t - a) / w)**2)` from a difference that
changes its sign. So the field's trace is searched, and not the field:

1. Every value in the trace that depends on time, and on no state, adds to a *signature*: truths and whole numbers by
   their values, the others by their signs and by those of their slopes.
2. The signature is taken on a grid, which is refined until few of its cells change it.
3. Each cell that does is cut into parts, and again those of the parts that do, down to the resolution asked for.

Between two landmarks every such value is smooth and monotone, so a step that stays between them has the extremes at
its ends, where its error estimate sees them. A pulse is still missed if it is computed inside a loop, a `cond` or a
callback, or if its time depends on a state.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from basinscope.analysis.arrays import Integers, Numbers, SampleNumbers, Thetas
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.integration.field import declared_periods
from basinscope.analysis.integration.traced import Data, Parameters, Scalar
from basinscope.analysis.rows import padded, rank_in_group
from basinscope.models.primitives import Equation, Form
from basinscope.models.system import System
from basinscope.models.walking import bind, walk

_FIRST_CELLS = 64
_REFINEMENT = 4  # times the cells
_SPARSE = 1 / 4  # the share of a point's cells that may change the signature, on a grid that resolves it
_MOST_TIMES = 2**22  # on the grids of all points, and among the parts of their cells
_PARTS = 4  # of a cell
_BATCH = 4096

# For the tests of a field's structure.
WITHOUT_A_PERIOD = 100.0  # the span of time that is probed then
_TELLING = 24  # times
_TELLING_RESOLUTION = 2.0**-30

_ROUNDINGS = frozenset(("floor", "ceil", "round", "sign"))
_UNDIFFERENTIABLE = frozenset(("pure_callback", "io_callback", "debug_callback"))


class Landmarks(NamedTuple):
    """Short intervals that each hold one or more landmarks, in the order of their points and then of time."""

    point: Integers
    before: Numbers
    after: Numbers


def landmarks(system: System, thetas: Thetas, span: Numbers, *, resolution: float) -> Landmarks:
    """Those from time 0 to each point's `span`, to within a `resolution` that is a share of it."""
    cells, width = _changing_cells(system, thetas, span)
    shares = np.arange(_PARTS + 1) / _PARTS
    # A signature that is mere rounding changes in ever more parts. Its cells then stay as wide as they are.
    while width > resolution and 0 < len(cells.point) * _PARTS <= _MOST_TIMES:
        times = cells.before[:, None] + (cells.after - cells.before)[:, None] * shares
        times[:, -1] = cells.after  # exactly, as the change may lie at the very end
        cells = _where_it_changes(system, thetas, cells.point, times)
        width /= _PARTS
    return cells


def telling_times(system: System, thetas: Thetas) -> SampleNumbers:
    """For each point, times at which to test what holds of a field at all times. Random ones would miss a pulse.

    They are the landmarks of one period and the middles between them, first those that have the nearest neighbours.
    """
    count = len(thetas)
    if not system.uses_time or not count:
        return np.zeros((count, 1))
    periods = declared_periods(system, thetas)
    span = np.where(np.isfinite(periods) & (periods > 0), periods, WITHOUT_A_PERIOD)
    marks = landmarks(system, thetas, span, resolution=_TELLING_RESOLUTION)
    previous = np.where(rank_in_group(marks.point) > 0, np.roll(marks.after, 1), 0.0)
    point = np.tile(marks.point, 2)
    order = np.lexsort((np.tile(marks.before - previous, 2), point))
    candidates = np.concatenate([(previous + marks.before) / 2, marks.after])[order]

    rank = rank_in_group(point[order])
    fits = rank < _TELLING
    times = span[:, None] * np.random.default_rng(0).random(_TELLING)
    times[point[order][fits], rank[fits]] = candidates[fits]
    return times


def _changing_cells(system: System, thetas: Thetas, span: Numbers) -> tuple[Landmarks, float]:
    """Step 2: the cells, and about how wide they are as a share of the span."""
    points = np.arange(len(thetas))
    count = _FIRST_CELLS
    while True:
        # An even grid could fall in step with a period.
        inner = (np.arange(1, count) + np.random.default_rng(0).uniform(-0.3, 0.3, count - 1)) / count
        cells = _where_it_changes(system, thetas, points, span[:, None] * np.concatenate([[0], inner, [1]]))
        resolved = np.bincount(cells.point, minlength=1).max() <= _SPARSE * count
        if resolved or len(points) * count * _REFINEMENT > _MOST_TIMES:
            return cells, 2 / count
        count *= _REFINEMENT


def _where_it_changes(system: System, thetas: Thetas, point: Integers, times: SampleNumbers) -> Landmarks:
    """The intervals between neighbouring `times` of each row whose ends differ in their signature."""
    flat = times.ravel()
    owner = np.repeat(point, times.shape[1])
    signature = np.empty(len(flat), np.int64)
    for first in range(0, len(flat), _BATCH):
        part = slice(first, first + _BATCH)
        batch = _signature_kernel(system)(padded(flat[part], _BATCH), thetas[padded(owner[part], _BATCH)])
        signature[part] = np.asarray(batch)[: len(flat) - first]
    row, column = np.nonzero(np.diff(signature.reshape(times.shape), axis=1))
    return Landmarks(point=point[row], before=times[row, column], after=times[row, column + 1])


# Step 1, traced.


class _Timed(NamedTuple):
    array: Data  # None if it depends on a state
    timed: bool = False  # it depends on time


class _Ingredients(NamedTuple):
    """What depends on time alone, as flat arrays."""

    continuous: list[Float[Array, " entries"]]
    discrete: list[Int[Array, " entries"]]


def _ingredients(system: System, t: Scalar, theta: Parameters) -> _Ingredients:
    found = _Ingredients(continuous=[jnp.zeros(0)], discrete=[])

    def note(value: Array, *, discrete: bool = False) -> None:
        if discrete or not jnp.issubdtype(value.dtype, jnp.inexact):
            found.discrete.append(jnp.ravel(value).astype(jnp.int64))
        elif jnp.issubdtype(value.dtype, jnp.floating):
            found.continuous.append(jnp.ravel(value).astype(float))

    def rule(equation: Equation, operands: list[_Timed]) -> list[_Timed]:
        name = equation.primitive.name
        arrays = [operand.array for operand in operands]
        if name in _UNDIFFERENTIABLE or any(array is None for array in arrays):
            return [_Timed(array=None)] * len(equation.outvars)
        results = bind(equation, arrays)
        timed = any(operand.timed for operand in operands)
        if timed:
            for result in results:
                note(result, discrete=name in _ROUNDINGS)
            # These switch on something that is no value of the trace.
            if name == "rem":
                note(jnp.round((arrays[0] - results[0]) / arrays[1]), discrete=True)
            elif name in ("min", "max", "clamp"):
                note(results[0] == arrays[1])
        return [_Timed(array=result, timed=timed) for result in results]

    def constant(value: Data, form: Form) -> _Timed:
        return _Timed(array=value)

    trace = jax.make_jaxpr(system.rhs)(np.zeros(()), system.low, system.theta)
    walk(trace, [_Timed(array=t, timed=True), _Timed(array=None), _Timed(array=theta)], rule, constant=constant)
    return found


@functools.lru_cache(maxsize=64)
def _signature_kernel(system: System) -> Kernel:
    def signature(t: Scalar, theta: Parameters) -> Int[Array, ""]:
        """A hash, so that a large model needs no more memory than a small one."""
        values, slopes, discrete = jax.jvp(lambda t: tuple(_ingredients(system, t, theta)), (t,), (1.0,), has_aux=True)
        parts = jnp.concatenate([jnp.concatenate(values) > 0, jnp.concatenate(slopes) > 0, *discrete])
        weights = np.random.default_rng(0).integers(2**62, size=len(parts)) | 1
        return (weights * parts).sum()

    return Kernel(lambda *rows: jax.vmap(signature)(*rows))
