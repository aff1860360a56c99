"""Noise that is switched off: every path from it to a rate is multiplied by something that is 0 at the defaults."""

from collections.abc import Mapping, Sequence

from basinscope.models.operations import OPERATIONS
from basinscope.models.program import Builder, Value, needed

_ZERO_AT_ZERO = frozenset(("negative", "abs", "sqrt", "sin", "tan", "tanh", "sinh", "sign", "number"))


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
                f"Noise ({args[1]}) is not supported: basinscope reads ordinary differential equations. Multiply it by "
                "a parameter that is 0, or remove it."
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
