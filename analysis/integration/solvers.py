"""The diffrax solvers on offer, set up for many small systems under `vmap`.

diffrax takes a second to import, and a process that finds its kernels on disk never needs it. So it is imported late.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

EXPLICIT = {"tsit5": "Tsit5", "dopri5": "Dopri5", "dopri8": "Dopri8"}
IMPLICIT = {"kvaerno3": "Kvaerno3", "kvaerno5": "Kvaerno5"}


def make_solver(name: str, rtol: float | None = None, atol: float | None = None) -> Any:
    """The solver called `name`, for states that are one array.

    An implicit solver's Newton iteration takes the tolerances given here, or else those of the step-size controller.
    """
    import diffrax

    if name in EXPLICIT:
        return _unrolled(getattr(diffrax, EXPLICIT[name]))()
    kind = getattr(diffrax, IMPLICIT[name])
    if rtol is None or atol is None:
        return kind()
    return kind(root_finder=diffrax.VeryChord(rtol, atol, norm=_above_rounding), scan_kind="lax")


def ode_term(field: Callable[[Any, Any, Any], Any]) -> Any:
    """`field(t, y, args)` as a solver takes it."""
    import diffrax

    return diffrax.ODETerm(field)


@functools.cache
def _unrolled(kind: Any) -> Any:
    class Unrolled(kind):
        step = _unrolled_step

    return Unrolled


def _unrolled_step(
    self: Any, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
) -> tuple[Any, ...]:
    """diffrax's step for a first-same-as-last tableau, with the loop over stages written out so that XLA fuses it."""
    from diffrax import RESULTS

    tableau = self.tableau
    first_step, rate = solver_state
    if first_step is not False or made_jump is not False:
        rate = terms.vf(t0, y0, args)
    h, stages = terms.contr(t0, t1), [rate]

    def combined(weights: Any) -> jax.Array:
        parts = [float(w) * k for w, k in zip(weights, stages) if w]
        return h * sum(parts[1:], parts[0])

    for weights, c in zip(tableau.a_lower, tableau.c):
        y1 = y0 + combined(weights)
        stages.append(terms.vf(t0 + float(c) * (t1 - t0), y1, args))
    if not tableau.ssal:
        y1 = y0 + combined(tableau.b_sol)
    dense = {"y0": y0, "y1": y1, "k": h * jax.numpy.stack(stages)}
    return y1, combined(tableau.b_error), dense, (False, stages[-1]), RESULTS.successful


def _above_rounding(correction: jax.Array) -> jax.Array:
    """The size of a Newton correction. One that is mere rounding would not shrink, and be taken for divergence."""
    from optimistix import rms_norm

    size = rms_norm(correction)
    return jax.numpy.where(size < 1e-4, 0.0, size)
