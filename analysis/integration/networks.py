"""The three ways in which a field is compiled.

- A *small* one is rewritten in scalars together with its whole step (`compiling`).
- A *network* is too large for that, but is written term by term, as SBML and XPPAUT files are, or has only sparse
  matrices. Its rates, their slopes and the linear equations of a stiff step go on tapes (`compilation/tape.py`). So it
  is traced only twice, however many kernels use it, and compiling takes no longer for a larger one.
- Any other is written on arrays, and stays as it is.
"""

import functools
import logging
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from basinscope.analysis.compilation.graph import NOTHING, Graph, Nodes, placeholders
from basinscope.analysis.compilation.scalars import operation_count
from basinscope.analysis.compilation.sparse import SparseSolver, TooDense, sparse_solver
from basinscope.analysis.compilation.taping import Untapeable, graph_of, taped
from basinscope.analysis.integration.traced import SHORT, Parameters, Scalar, Vector
from basinscope.models import primitives
from basinscope.models.precision import in_float64
from basinscope.models.primitives import Trace
from basinscope.models.system import System
from basinscope.models.walking import all_equations

_log = logging.getLogger("basinscope")
_SMALL = 600  # scalar operations in a step's stage, up to which taking arrays apart is worth its compilation
_PER_STATE = 20  # the operations that the chart and the solver add to the field's
_ON_ARRAYS = 2  # scalar operations for each of JAX's, beyond which a field is better left as it was written
_SPARSE = 12  # scalar operations for each state, up to which a tape is faster than arrays all the same
_SPARSE_STATES = 64  # and the states, up to which it is played for many lanes

Rhs = Callable[[Any, Vector, Parameters], Vector]


@functools.lru_cache(maxsize=64)
def is_small(system: System) -> bool:
    return system.n <= SHORT and operation_count(_trace_of(system)) + _PER_STATE * system.n <= _SMALL


@functools.lru_cache(maxsize=64)
def is_network(system: System) -> bool:
    """Whether the field is one by its size. It may yet prove to have an operation that no tape can hold."""
    if is_small(system):
        return False
    equations = [
        equation for equation in all_equations(_trace_of(system)) if equation.primitive.name not in primitives.CALLS
    ]
    if sum(map(_scalar_operations, equations)) <= _ON_ARRAYS * len(equations):
        return True
    return system.n <= _SPARSE_STATES and operation_count(_trace_of(system)) <= _SPARSE * system.n


def quick_rhs(system: System) -> Rhs:
    """`system.rhs`, in the form that compiles best. Only first derivatives can be taken of it, and only forwards."""
    network = _network_of(system)
    return network.rhs if network else system.rhs


def sparse_solver_of(system: System) -> SparseSolver | None:
    """For the Jacobian of a network that has a sparse one. It is factored from t, y, theta and the diagonal."""
    network = _network_of(system)
    return network.solver if network else None


def _trace_of(system: System) -> Trace:
    return jax.make_jaxpr(system.rhs)(np.zeros(()), system.low, system.theta)


def _scalar_operations(equation: primitives.Equation) -> int:
    if equation.primitive.name in primitives.REARRANGING:
        return 0
    forms = primitives.operand_forms(equation) + primitives.result_forms(equation)
    return max((getattr(form, "size", 1) for form in forms), default=0)


@functools.lru_cache(maxsize=64)
@in_float64
def _network_of(system: System) -> "_TapedField | None":
    if not is_network(system):
        return None
    try:
        return _TapedField(system)
    except Exception:  # a tape is only a shortcut; a fault of the field's own comes up again as it is written
        _log.debug("The field is compiled as it was written, since putting it on a tape failed.", exc_info=True)
        return None


class _TapedField:
    def __init__(self, system: System) -> None:
        self._system = system
        self._graph = Graph()
        self._place = placeholders(1 + system.n + len(system.theta))  # t, y and theta
        self._changes = placeholders(1 + system.n)  # of t and y

        rates, slopes_in_time, self._slopes = self._taken_apart()
        self._rates_tape = taped(self._graph, list(self._place), list(rates))
        slopes = [self._graph.scalar(jax.lax.add_p, pair) for pair in zip(self._slopes, slopes_in_time)]
        self._slopes_tape = taped(self._graph, [*self._changes, *self._place], slopes)

        self.rhs: Any = jax.custom_jvp(lambda t, y, theta: self._rates_tape(t, y, theta))
        self.rhs.defjvp(self._with_slopes, symbolic_zeros=True)

    @functools.cached_property
    def solver(self) -> SparseSolver | None:
        try:
            return sparse_solver(
                self._graph, list(self._place), changes=list(self._changes[1:]), slopes=list(self._slopes)
            )
        except (TooDense, Untapeable):
            return None

    def _taken_apart(self) -> list[Nodes]:
        """The rates, their slopes along a change of time, and those along a change of the state."""
        system = self._system

        def with_slopes(t: Scalar, y: Vector, theta: Parameters, of_t: Scalar, of_y: Vector) -> tuple[Any, ...]:
            rates, slopes = jax.jvp(lambda y: system.rhs(t, y, theta), (y,), (of_y,))
            if not system.uses_time:
                return rates, np.full(system.n, NOTHING), slopes
            return rates, jax.jvp(lambda t: system.rhs(t, y, theta), (t,), (of_t,))[1], slopes

        trace = jax.make_jaxpr(with_slopes)(np.zeros(()), system.low, system.theta, np.zeros(()), system.low)
        t, y, theta = np.split(self._place, [1, 1 + system.n])
        of_t, of_y = np.split(self._changes, [1])
        return graph_of(trace, [t.reshape(()), y, theta, of_t.reshape(()), of_y], self._graph)

    def _with_slopes(self, place: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Vector, Vector]:
        of_t, of_y, of_theta = map(_instantiated, changes)
        if isinstance(changes[2], SymbolicZero):
            return self.rhs(*place), self._slopes_tape(of_t, of_y, *place)
        return jax.jvp(self._system.rhs, place, (of_t, of_y, of_theta))


def _instantiated(change: Any) -> Any:
    return np.zeros(change.shape) if isinstance(change, SymbolicZero) else change
