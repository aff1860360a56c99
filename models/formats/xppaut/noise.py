"""XPPAUT's noise.

White noise is a `wiener` that the rates are linear in. Any other, such as a draw of `ran`, is taken only if it is
switched off: every path from it to a rate is multiplied by something that is 0 at the defaults.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.models.derivative import derivative, is_zero
from basinscope.models.formats.inference import as_numpy, rates_at
from basinscope.models.identity.behaviour import generic_shares
from basinscope.models.operations import OPERATIONS
from basinscope.models.program import Builder, Program, Value, needed

_ZERO_AT_ZERO = frozenset(("negative", "abs", "sqrt", "sin", "tan", "tanh", "sinh", "sign", "number"))


@dataclass(frozen=True)
class WienerStrengths:
    """The matrix (states, processes), from a program that gives it column by column."""

    columns: Program
    states: int

    def __call__(self, t: Any, y: Any, p: Mapping[str, Any]) -> jax.Array:
        return jnp.asarray(self.columns(t, y, p), float).reshape(-1, self.states).T

    def pushed_past_zero(self, params: Mapping[str, float]) -> list[int]:
        """The states whose noise does not vanish with them."""
        others = 0.5 + generic_shares(self.states, seed=0)
        y = np.where(np.eye(self.states, dtype=bool), 0.0, others[:, None])  # in each column, one state is 0
        entries = rates_at(self.columns, np.float64(1), y, as_numpy(params)).reshape(-1, self.states, self.states)
        return np.flatnonzero(np.einsum("pii->pi", np.nan_to_num(entries)).any(axis=0)).tolist()


def white_noise_apart(builder: Builder, rates: Sequence[Value]) -> tuple[list[Value], WienerStrengths | None]:
    """The rates without their white noise, and its strengths. If a `wiener` is none, all are left in the rates."""
    steps = builder.steps
    wieners = [i for i in needed(steps, rates) if steps[i][0] == "noise" and steps[i][1][1].startswith("wiener")]
    if not wieners or not _is_linear(builder, rates, wieners):
        return list(rates), None

    def column(wiener: int) -> list[Value]:
        return [derivative(builder, rate, lambda step: float(step is steps[wiener])) for rate in rates]

    strengths = builder.finish([entry for wiener in wieners for entry in column(wiener)])
    if strengths.reads("noise"):
        return list(rates), None
    noisy = set(wieners)

    def silenced(index: int, args: list[Value]) -> Value | None:
        name, written = steps[index]
        if args and any(isinstance(arg, int) and arg in noisy for arg in written):
            noisy.add(index)
        if index not in noisy:
            return None
        vanishes = {"*": any(map(is_zero, args)), "/": any(map(is_zero, args[:1])), "if": all(map(is_zero, args[1:]))}
        return 0.0 if index in wieners or vanishes.get(name) else None

    return builder.copied(rates, silenced), WienerStrengths(columns=strengths, states=len(rates))


def _is_linear(builder: Builder, rates: Sequence[Value], wieners: list[int]) -> bool:
    """Whether they pass only through arithmetic and the branches of an `if`. Their products show in the strengths."""
    noisy = set(wieners)
    for index in needed(builder.steps, rates):
        name, args = builder.steps[index]
        is_noisy = [isinstance(arg, int) and arg in noisy for arg in args] if name in OPERATIONS else []
        if any(is_noisy):
            if name not in ("+", "-", "*", "/", "negative", "if") or (name == "if" and is_noisy[0]):
                return False
            noisy.add(index)
    return True


def without_noise(
    builder: Builder, rates: Sequence[Value], params: Mapping[str, float]
) -> tuple[list[Value], list[str]]:
    """The rates without their noise, and the parameters that keep it off. Noise that is on is refused."""
    steps = builder.steps
    noisy: set[int] = set()
    varying: set[int] = set()  # with time, states or noise
    for index in needed(steps, rates):
        name, args = steps[index]
        inner = [arg for arg in args if isinstance(arg, int)] if name in OPERATIONS else []
        if name == "noise" or noisy.intersection(inner):
            noisy.add(index)
        if name in ("noise", "time", "state") or varying.intersection(inner):
            varying.add(index)
    zeros = _zeros(builder, rates, params, varying) if noisy else {}
    switches: set[str] = set()

    def silenced(index: int, args: list[Value]) -> Value | None:
        name, written = steps[index]
        if index in noisy and index in zeros:
            switches.update(zeros[index])
            return 0.0
        if index in noisy and name == "if" and written[0] not in varying:
            switches.update(_parameters(builder, written[0]))
            return args[1] if builder.view(written[0]).at(params) else args[2]
        return None

    quiet = builder.copied(rates, silenced) if noisy else list(rates)
    for name, args in map(steps.__getitem__, needed(steps, quiet)):
        if name == "noise":
            raise args[0].error(
                f"Noise ({args[1]}) is supported only as a term like sigma*w, with `wiener w`, in differential "
                "equations without globals or delays. Write it so, multiply it by a parameter that is 0, or remove it."
            )
    return quiet, [name for name in params if name in switches]


def _zeros(
    builder: Builder, rates: Sequence[Value], params: Mapping[str, float], varying: set[int]
) -> dict[int, set[str]]:
    """The steps that are 0 at the defaults whatever the state, each with the parameters that make it so."""
    zeros: dict[int, set[str]] = {}
    for index in needed(builder.steps, rates):
        name, args = builder.steps[index]
        if name == "parameter" and params[args[0]] == 0:
            zeros[index] = {args[0]}
        if name not in OPERATIONS:
            continue
        causes = [zeros.get(arg) if isinstance(arg, int) else None if arg else set() for arg in args]
        known = [cause for cause in causes if cause is not None]
        is_root = name == "^" and isinstance(args[1], float) and args[1] > 0
        if name == "*" and known:
            zeros[index] = min(known, key=len)
        elif (name == "/" or is_root or name in _ZERO_AT_ZERO) and causes[0] is not None:
            zeros[index] = causes[0]
        elif name in ("+", "-") and len(known) == 2:
            zeros[index] = known[0] | known[1]
        elif index not in varying and builder.view(index).at(params) == 0:
            zeros[index] = _parameters(builder, index)
    return zeros


def _parameters(builder: Builder, value: Value) -> set[str]:
    steps = map(builder.steps.__getitem__, needed(builder.steps, [value]))
    return {args[0] for name, args in steps if name == "parameter"}
