"""The end of a forcing, where a file's formulas show it: steps, pulses, ramps that level off, and trains that stop.

The formulas are rewritten as they are at late times.

1. A *switch* is a comparison, `heav`, `sign`, `abs`, `min` or `max` of values that change evenly with t and read no
   state. It turns at most once, at a time that is a formula of the parameters. Its late form takes its place.
2. A product with 0, and the branch that a decided `if` does not take, drop out.
3. If t is then read no more, the forcing ends at the last turn.

What only fades, such as exp(-t), never ends by this rule.
"""

import math
from collections.abc import Mapping

from basinscope.models.derivative import derivative, is_zero
from basinscope.models.errors import InputError
from basinscope.models.operations import OPERATIONS
from basinscope.models.program import Builder, Program, Value

# Each switch at late times, if its first argument rises against its second, and if it falls.
_LATE_FORMS = {
    **dict.fromkeys((">", ">=", "heav", "heaviside"), ("1", "0")),
    **dict.fromkeys(("<", "<="), ("0", "1")),
    "sign": ("1", "-1"),
    "abs": ("a", "-a"),
    "min": ("b", "a"),
    "max": ("a", "b"),
}
_EVEN = ("+", "-", "*", "/", "negative")


def shown_end(formulas: Program, params: Mapping[str, float]) -> Program | None:
    """The end as a formula of the parameters; None if there is no forcing, or it does not end at their defaults."""
    if not formulas.reads("time"):
        return None
    late = _LateTimes(formulas, params)
    try:
        outputs = late.builder.copied(formulas.outputs, late.rewritten)
    except InputError:  # the formulas have grown too large
        return None
    return None if late.builder.finish(outputs).reads("time") else late.builder.finish([late.last_turn])


class _LateTimes:
    def __init__(self, formulas: Program, params: Mapping[str, float]) -> None:
        self.builder = Builder(formulas.steps)
        self.params = params
        self.last_turn: Value = 0.0

    def rewritten(self, index: int, args: list[Value]) -> Value | None:
        name = self.builder.steps[index][0]
        if name in _LATE_FORMS:
            return self._after_its_turn(name, args)
        if name in ("*", "&") and any(map(is_zero, args)) or (name == "/" and is_zero(args[0])):
            return 0.0
        if name == "|" and any(isinstance(arg, float) and arg for arg in args):
            return 1.0
        return None

    def _after_its_turn(self, name: str, args: list[Value]) -> Value | None:
        builder = self.builder
        gap = builder.apply("-", args) if len(args) == 2 else args[0]
        program = builder.view(gap)
        if not program.reads("time") or program.reads("state") or not self._has_even_parts(program):
            return None
        slope = derivative(builder, gap, lambda step: float(step[0] == "time"))
        if builder.view(slope).reads("time") or not (default := builder.view(slope).at(self.params)):
            return None
        at_zero = builder.replaced(gap, lambda step: 0.0 if step[0] == "time" else None)
        # With a slope of the other sign, the late form would be another.
        turn = builder.fill(
            "if(a*b > 0, -c/a, if(a == 0, 0, d))", slope, math.copysign(1.0, default), at_zero, math.inf
        )
        self.last_turn = builder.apply("max", [self.last_turn, turn])
        return builder.fill(_LATE_FORMS[name][default < 0], *args)

    @staticmethod
    def _has_even_parts(program: Program) -> bool:
        """Whether t passes only through arithmetic. `mod` has a constant slope too, and yet turns for ever."""
        timed: set[int] = set()
        for index in program.needed:
            name, args = program.steps[index]
            reads_timed = name in OPERATIONS and any(isinstance(arg, int) and arg in timed for arg in args)
            if reads_timed and name not in _EVEN:
                return False
            if reads_timed or name == "time":
                timed.add(index)
        return True
