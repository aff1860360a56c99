"""States together with their histories: how they are laid out for a flow of any order, and how they are made.

A *whole state* has the model's own states, and then the coefficients of each line, filled up with zeros to the highest
order. So it means the same at every order.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from basinscope.analysis.arrays import Floats, States, Thetas
from basinscope.analysis.delays import lines
from basinscope.analysis.delays.unfolding import layout_of
from basinscope.analysis.integration.traced import Data
from basinscope.models.errors import InputError
from basinscope.models.model import Model
from basinscope.models.system import System, system_of

ORDERS = (8, 12, 18, 26, 38, 56)  # that are tried in turn
_MOST_STATES = 128  # of a flow, beyond which its tangents cost too much. The first three orders are tried all the same
_FAINTEST = 1e-12  # of a population's start, that stands for a past of zero

History = Callable[..., Any]  # history(t, y, p): the state at a time t <= 0 before the start y


def orders_of(system: System) -> tuple[int, ...]:
    assert system.delays is not None
    terms = len(system.delays.states)
    return ORDERS[: max(3, sum(system.n + terms * order <= _MOST_STATES for order in ORDERS))]


def coefficient_count(system: System) -> int:
    """In a whole state."""
    return len(system.delays.states) * ORDERS[-1] if system.delays else 0


def at_order(system: System, states: States, order: int) -> States:
    """States of the flow of this order, from those of any other. A bare state has a constant history."""
    assert system.delays is not None
    terms = len(system.delays.states)
    given = states[:, system.n :].reshape(len(states), terms, (states.shape[1] - system.n) // terms)[:, :, :order]
    coefficients = np.pad(given, ((0, 0), (0, 0), (0, order - given.shape[2])))
    return np.hstack([states[:, : system.n], coefficients.reshape(len(states), terms * order)])


def order_of(coefficients: Floats) -> int:
    """The least order that holds all the coefficients of these whole states."""
    used = np.nan_to_num(coefficients).reshape(-1, ORDERS[-1]).any(axis=0)
    return next(order for order in ORDERS if not used[order:].any())


def with_history(model: Model, history: History, thetas: Thetas, starts: States) -> States:
    """The whole state of each start, which has its own row of `thetas`."""
    layout = layout_of(system_of(model))
    shares, to_coefficients = lines.quadrature(ORDERS[-1])

    def along_a_line(times: Data, y: Data, theta: Data) -> jax.Array:
        return jax.vmap(lambda t: history(t, y, model._named(theta)).reshape(len(y)))(times)

    whole = [starts]
    for length, state, is_logged in zip(layout.lengths(thetas).T, layout.delays.states, layout.logged):
        past = np.asarray(jax.vmap(along_a_line)(-length[:, None] * shares, starts, thetas))[:, :, state]
        now = starts[:, state, None]
        _check(model, state, past[np.isfinite(starts).all(axis=1)])
        if is_logged and ((now == 0) & (past > 0)).any():
            raise InputError(f"The population {model.states[state]!r} starts at 0 after a past that is not. Raise it.")
        with np.errstate(all="ignore"):
            ratio = np.where(now > 0, np.maximum(past / now, _FAINTEST), 1.0)
        whole.append((np.log(ratio) if is_logged else past - now) @ to_coefficients.T)
    return np.hstack(whole)


def _check(model: Model, state: int, past: Floats) -> None:
    name = model.states[state]
    if not np.isfinite(past).all():
        raise InputError(f"The history of {name!r} is not finite. It must have a value at every t <= 0.")
    if name in model.populations and (past < 0).any():
        raise InputError(f"The history of the population {name!r} falls to {past.min():g}. Keep it at 0 or more.")
