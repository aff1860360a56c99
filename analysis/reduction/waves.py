"""The periodic operations in a field, read from its trace: sines, roundings and remainders.

Each such *wave* has gone through some number of its periods, its *laps*, which follows from its operands. The laps are
counted at two states that differ in one entry. If they grow evenly, the difference tells the wave's period in that
entry. Waves in every branch of a choice are counted; a wave inside a loop is not seen.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from basinscope.analysis.arrays import State, Thetas
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.integration.traced import Data, Parameters, Vector
from basinscope.analysis.rows import padded
from basinscope.models.primitives import Equation
from basinscope.models.system import System
from basinscope.models.walking import bind, walk

_SPAN = 1024  # box sides between the two states: long, so that the rest of an operand costs no digits
_BATCH = 64  # parameter points in one call


def _laps_of_an_angle(angle: Array) -> Array:
    return angle / (2 * np.pi)


def _laps_of_a_rounding(number: Array) -> Array:
    return number


def _laps_of_a_remainder(number: Array, divisor: Array) -> Array:
    return number / divisor


_LAPS: dict[str, Callable[..., Array]] = {
    "sin": _laps_of_an_angle,
    "cos": _laps_of_an_angle,
    "tan": _laps_of_an_angle,
    "floor": _laps_of_a_rounding,
    "ceil": _laps_of_a_rounding,
    "round": _laps_of_a_rounding,
    "rem": _laps_of_a_remainder,
}


def wave_periods(system: System, thetas: Thetas, y: State, state: int) -> Float[np.ndarray, "rows waves"]:
    """The change in one state, from `y`, that takes each periodic operation through one period.

    It is infinite if the operation does not read the state, and means nothing if its argument is not linear in it.
    """
    span = _SPAN * system.width[state]
    far = y + span * (np.arange(system.n) == state)
    ends = np.stack([y, far])
    batches = []
    for first in range(0, len(thetas), _BATCH):
        batch = padded(thetas[first : first + _BATCH], _BATCH)
        batches.append(_kernel(system)(ends, batch))
    laps = np.abs(np.concatenate(batches)[: len(thetas)])
    return span / np.nan_to_num(laps, posinf=0)


@functools.lru_cache(maxsize=64)
def _kernel(system: System) -> Kernel:
    def laps_between(ends: Float[Array, "2 n"], thetas: Float[Array, "rows k"]) -> Float[Array, "rows waves"]:
        near, far = ends
        return jax.vmap(lambda theta: _laps_at(system, far, theta) - _laps_at(system, near, theta))(thetas)

    return Kernel(laps_between)


def _laps_at(system: System, y: Vector, theta: Parameters) -> Float[Array, " waves"]:
    laps = [jnp.zeros(1)]  # a wave that never moves, so that there is always one

    def count_laps(equation: Equation, operands: list[Array]) -> list[Array]:
        name = equation.primitive.name
        if name in _LAPS:
            laps.append(jnp.ravel(_LAPS[name](*operands)).astype(float))
        if name == "cond":
            _, *arguments = operands  # the first chooses the branch
            for branch in equation.params["branches"]:
                walk(branch, arguments, count_laps)
        return bind(equation, operands)

    trace = jax.make_jaxpr(system.rhs)(0.0, system.low, system.theta)
    inputs: list[Data] = [0.0, y, theta]
    walk(trace, inputs, count_laps)
    return jnp.concatenate(laps)
