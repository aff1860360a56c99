"""The diffrax solvers on offer, set up for many small systems under `vmap`."""

from typing import Any

import diffrax
import jax
import optimistix

IMPLICIT = {"kvaerno3": diffrax.Kvaerno3, "kvaerno5": diffrax.Kvaerno5}


def _unrolled_step(
    self: diffrax.AbstractERK, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
) -> tuple[Any, ...]:
    """diffrax's step for a first-same-as-last tableau, with the loop over stages written out so that XLA fuses it."""
    tableau: Any = self.tableau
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
    return y1, combined(tableau.b_error), dense, (False, stages[-1]), diffrax.RESULTS.successful


class _Tsit5(diffrax.Tsit5):
    step = _unrolled_step


class _Dopri5(diffrax.Dopri5):
    step = _unrolled_step


class _Dopri8(diffrax.Dopri8):
    step = _unrolled_step


EXPLICIT = {"tsit5": _Tsit5, "dopri5": _Dopri5, "dopri8": _Dopri8}


def _above_rounding(correction: jax.Array) -> jax.Array:
    """The size of a Newton correction. One that is mere rounding would not shrink, and be taken for divergence."""
    size = optimistix.rms_norm(correction)
    return jax.numpy.where(size < 1e-4, 0.0, size)


def make_solver(name: str, rtol: float | None = None, atol: float | None = None) -> diffrax.AbstractSolver:
    """The solver called `name`, for states that are one array.

    An implicit solver's Newton iteration takes the tolerances given here, or else those of the step-size controller.
    """
    if name in EXPLICIT:
        return EXPLICIT[name]()
    if rtol is None or atol is None:
        return IMPLICIT[name]()
    return IMPLICIT[name](root_finder=diffrax.VeryChord(rtol, atol, norm=_above_rounding), scan_kind="lax")
