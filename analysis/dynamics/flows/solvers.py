"""The diffrax solvers on offer, set up for many small systems under `vmap`.

diffrax takes a second to import, and a process that finds its kernels on disk never needs it. So it is imported late.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from basinscope.analysis.integration.traced import Scalar

if TYPE_CHECKING:
    import diffrax

EXPLICIT = {"tsit5": "Tsit5", "dopri5": "Dopri5", "dopri8": "Dopri8"}
IMPLICIT = {"kvaerno3": "Kvaerno3", "kvaerno5": "Kvaerno5"}
ROSENBROCK = "rodas5p"  # linearly implicit

# An implicit step is solved in units of the allowed error, so these tolerances of its Newton iteration suit every lane.
_NEWTON_RTOL = 1e-12
_NEWTON_ATOL = 1.0
_ROUNDING = 1e-4  # in those units


def make_solver(name: str) -> Any:
    """The solver called `name`, for states that are one array."""
    import diffrax

    if name == ROSENBROCK:
        from basinscope.analysis.dynamics.flows.rosenbrock import Rodas5P

        return Rodas5P()
    if name in EXPLICIT:
        return _unrolled(getattr(diffrax, EXPLICIT[name]))()
    root_finder = diffrax.VeryChord(rtol=_NEWTON_RTOL, atol=_NEWTON_ATOL, norm=_above_rounding)
    return getattr(diffrax, IMPLICIT[name])(root_finder=root_finder, scan_kind="lax")


def ode_term(field: Callable[[Any, Any, Any], Array]) -> "diffrax.ODETerm":
    """`field(t, y, args)` as a solver takes it."""
    import diffrax

    return diffrax.ODETerm(field)


@functools.cache
def _unrolled(solver: type) -> type:
    return type("Unrolled", (solver,), {"step": _unrolled_step})


def _unrolled_step(
    self: Any,
    terms: "diffrax.ODETerm",
    t0: Scalar,
    t1: Scalar,
    y0: Array,
    args: PyTree,
    solver_state: tuple[bool, Array],
    made_jump: bool,
) -> tuple[Array, Array, dict[str, Array], tuple[bool, Array], Any]:
    """diffrax's step for a first-same-as-last tableau, with the loop over stages written out so that XLA fuses it."""
    from diffrax import RESULTS

    tableau = self.tableau
    is_first_step, rate = solver_state
    if is_first_step is not False or made_jump is not False:
        rate = terms.vf(t0, y0, args)
    duration = t1 - t0
    stages = [rate]

    def change(weights: PyTree) -> Array:
        parts = [float(weight) * stage for weight, stage in zip(weights, stages) if weight]
        return duration * sum(parts[1:], parts[0])

    for weights, share in zip(tableau.a_lower, tableau.c):
        y1 = y0 + change(weights)
        stages.append(terms.vf(t0 + float(share) * (t1 - t0), y1, args))
    if not tableau.ssal:  # else the last stage was taken at the solution
        y1 = y0 + change(tableau.b_sol)
    dense: dict[str, Array] = {"y0": y0, "y1": y1, "k": duration * jnp.stack(stages)}
    return y1, change(tableau.b_error), dense, (False, stages[-1]), RESULTS.successful


def _above_rounding(correction: Array) -> Scalar:
    """The size of a Newton correction. One that is mere rounding would not shrink, and be taken for divergence."""
    from optimistix import rms_norm

    size = rms_norm(correction)
    return jnp.where(size < _ROUNDING, 0.0, size)
