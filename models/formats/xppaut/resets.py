"""XPPAUT's `global` lines: global sign {level} {x=...; y=...}."""

import re

from basinscope.models.compiler import Compiler, Formula
from basinscope.models.formats.draft import Draft, ResetDraft
from basinscope.models.program import Program, Step, Value
from basinscope.models.resets import Reset
from basinscope.models.text import quoted

_GLOBAL = re.compile(r"([-+]?\d+)\s+(?:\{([^{}]*)\}|([^{}]+))\s*\{([^{}]*)\}\s*")
_COMPARISONS = {1: ">=", -1: "<="}  # with zero, for a level that rises and for one that falls
_OUTPUT_ONLY = ("out_put", "no_interp")


def read_global(line: Formula, draft: Draft) -> ResetDraft:
    """From the rest of the line, after its first word."""
    place = line.place
    if draft.discrete:
        raise place.error("A map takes no global resets. Write the change into the map, with if(..)then(..)else(..).")
    if not (match := _GLOBAL.fullmatch(line.text.strip())):
        raise place.error(f"Cannot read {quoted(line.text)}. Write a reset as in global 1 v-30 {{v=c; u=u+d}}.")
    if int(match[1]) not in _COMPARISONS:
        raise place.error(
            f"A global with the sign {match[1]} is not supported. Use 1 for a level that rises through zero, or -1 for "
            "one that falls. Set starts with init."
        )
    states = {state.casefold(): state for state in draft.equations}
    values = {}
    for assignment in filter(str.strip, match[4].split(";")):
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if name.casefold() in _OUTPUT_ONLY:
            continue
        if not equals or name.casefold() not in states:
            raise place.error(
                f"A global can set only states, and {quoted(name)} is none. Give it an equation such as {name[:80]}'=0."
            )
        if states[name.casefold()] in values:
            raise place.error(f"This global sets {quoted(name)} twice. Set it once.")
        values[states[name.casefold()]] = Formula(text, place)
    if not values:
        raise place.error("This global sets no state. Remove it.")
    level = (match[2] or match[3] or "").strip()
    return ResetDraft(values=values, when=Formula(f"({level}) {_COMPARISONS[int(match[1])]} 0", place))


def compiled_global(reset: ResetDraft, compiler: Compiler, draft: Draft) -> Reset:
    """As in XPPAUT, each formula sees the states that those before it have set, and no start is reset."""
    assert reset.when is not None
    states = list(draft.equations)
    new: dict[int, Value] = {}

    def so_far(step: Step) -> Value | None:
        return new.get(step[1][0]) if step[0] == "state" else None

    for state, formula in reset.values.items():
        value = compiler.number(compiler.value(formula, {}))
        _refuse_stale(compiler, formula, draft, changed=set(new))
        new[states.index(state)] = compiler.replaced(value, so_far)
    values = compiler.finish(new.values())
    when = compiler.condition(reset.when)
    if values.reads("noise") or when.reads("noise"):
        raise reset.when.place.error("Noise in a global is not supported. Give the reset fixed values.")
    return Reset(states=tuple(reset.values), values=values, when=when, at_start=False)


def _refuse_stale(compiler: Compiler, formula: Formula, draft: Draft, *, changed: set[int]) -> None:
    """XPPAUT does not work a named quantity out again between two assignments, so it would have its earlier value."""
    used = {compiler.key(term.text) for term in compiler.parse(formula) if term.kind == "name"}
    for name, definition in draft.definitions.items():
        if compiler.key(name) not in used or definition.arguments:
            continue
        program: Program = compiler.view(compiler.lookup(compiler.key(name), {}))
        if any(program.steps[index] in [("state", (i,)) for i in changed] for index in program.needed):
            raise formula.place.error(
                f"{name!r} depends on a state that this global has set before it is used. Set that state last."
            )
