"""Rodas5P, a linearly implicit (Rosenbrock) method of order 5, as a diffrax solver.

A step takes one Jacobian J, factors I / (gamma h) - J once, and solves one linear system in each of eight stages. It
needs no Newton iteration, so all lanes do the same work, and a small model's step can be rewritten in scalars. The
method and its coefficients are from Steinebach (2023), BIT Numerical Mathematics 63, 27.

The field must be smooth. A Jacobian that holds only beside a jump would hide the error of a step that leaves it.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from basinscope.analysis.compilation.graph import NOTHING
from basinscope.analysis.integration.traced import SHORT, Scalar, Square, Vector

_GAMMA = 0.21193756319429014
# For each stage: the weights of the earlier stages in its state, and in its right-hand side.
_SIXTH = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946)
_IN_STATE: tuple[tuple[float, ...], ...] = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _SIXTH,
    (*_SIXTH, 1.0),
    (*_SIXTH, 1.0, 1.0),
)
_IN_SIDE: tuple[tuple[float, ...], ...] = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (
        30.91273214028599,
        -3.1208243349937974,
        77.79954646070892,
        34.28646028294783,
        -19.097331116725623,
        -28.087943162872662,
    ),
    (
        37.80277123390563,
        -3.2571969029072276,
        112.26918849496327,
        66.9347231244047,
        -40.06618937091002,
        -54.66780262877968,
        -9.48861652309627,
    ),
)
# For each stage: its share of the step, and the weight of the field's derivative in time.
_SHARES = (0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1.0, 1.0, 1.0)
_OF_DRIFT = (_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0.0, 0.0, 0.0)

Solve = Callable[[Vector], Vector]


class Rodas5P(diffrax.AbstractAdaptiveSolver):
    """For states that are one vector. The solver's state is whether no step has been taken, and the last rate."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    # For one step, from its `shift`: the solver of (shift - J) x = b, and a number with the sign of that determinant.
    factor: Callable[..., tuple[Solve, Scalar]] | None = None

    def order(self, terms: PyTree) -> int:
        return 5

    def func(self, terms: Any, t0: Any, y0: PyTree, args: PyTree) -> Array:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> tuple[bool, Array]:
        return False, terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree, solver_state: PyTree, made_jump: Any
    ) -> tuple[Array, Array, dict[str, Array], tuple[bool, Array], Any]:
        """The estimate is infinite for a step that outruns a growing mode, and would send it the wrong way."""
        duration = t1 - t0
        t0 = jnp.asarray(t0, float)
        rate, drift = jax.jvp(lambda t: terms.vf(t, y0, args), (t0,), (jnp.ones(()),))
        # Where the field has no derivative, as a root has none at zero, that part of it is stepped explicitly.
        drift = _finite_part(drift)
        factor = self.factor or functools.partial(_dense, lambda y: terms.vf(t0, y, args), y0)
        solve, determinant_sign = factor(shift=1 / (_GAMMA * duration))

        stages: list[Vector] = []
        for in_state, in_side, share, of_drift in zip(_IN_STATE, _IN_SIDE, _SHARES, _OF_DRIFT):
            side = rate
            if stages:
                y = y0 + _weighted(in_state, stages)
                side = terms.vf(t0 + share * duration, y, args) + _weighted(in_side, stages) * (1 / duration)
            if of_drift:
                side += of_drift * duration * drift
            stages.append(solve(side))

        y1 = y + stages[-1]
        estimate = jnp.where(determinant_sign < 0, jnp.inf, stages[-1])
        return y1, estimate, {"y0": y0, "y1": y1}, (False, terms.vf(t1, y1, args)), diffrax.RESULTS.successful


def _dense(field: Callable[[Vector], Vector], y: Vector, *, shift: Scalar) -> tuple[Solve, Scalar]:
    _, derivative = jax.linearize(field, y)
    identity = np.where(np.eye(len(y)), 1.0, NOTHING)
    jacobian = _finite_part(jax.vmap(derivative, out_axes=1)(identity))
    factor = _by_elimination if len(y) <= SHORT else _by_lapack
    return factor(identity * shift - jacobian)


def _finite_part(array: Array) -> Array:
    return jnp.where(jnp.abs(array) < jnp.inf, array, 0.0)


def _weighted(weights: tuple[float, ...], stages: list[Vector]) -> Vector:
    first, *others = (weight * stage for weight, stage in zip(weights, stages))
    return sum(others, first)


def _by_lapack(matrix: Square) -> tuple[Solve, Scalar]:
    """The solver of the matrix's systems, and a number with the sign of its determinant."""
    factors, pivots = jax.scipy.linalg.lu_factor(matrix)
    swaps = jnp.where(pivots == jnp.arange(len(matrix)), 1.0, -1.0)
    sign = jnp.prod(jnp.sign(jnp.diagonal(factors)) * swaps)
    return lambda side: jax.scipy.linalg.lu_solve((factors, pivots), side), sign


def _by_elimination(matrix: Square) -> tuple[Solve, Scalar]:
    """`_by_lapack`, written out. It needs no pivoting: a step that fails is shortened, until the diagonal dominates."""
    n = len(matrix)
    entries = [list(row) for row in matrix]
    reciprocals = []
    sign = jnp.ones(())
    for pivot in range(n):
        reciprocals.append(1 / entries[pivot][pivot])
        sign = jnp.where(entries[pivot][pivot] < 0, -sign, sign)
        for row in range(pivot + 1, n):
            entries[row][pivot] *= reciprocals[pivot]
            for column in range(pivot + 1, n):
                entries[row][column] -= entries[row][pivot] * entries[pivot][column]

    def solve(side: Vector) -> Vector:
        values = list(side)
        for row in range(n):
            for column in range(row):
                values[row] -= entries[row][column] * values[column]
        for row in reversed(range(n)):
            for column in range(row + 1, n):
                values[row] -= entries[row][column] * values[column]
            values[row] *= reciprocals[row]
        return jnp.stack(values)

    return solve, sign
