"""A network's events as resets.

An event that sets a compartment's size keeps the amounts in it, so it changes their concentrations too. One whose
trigger only asks whether a time has come acts at that time, and a sweep can then go on without it.
"""

from collections.abc import Iterator

from basinscope.models.formats.sbml.equations import RateEquations
from basinscope.models.formats.sbml.network import SbmlEvent
from basinscope.models.operations import GIVE_TRUTH
from basinscope.models.program import Program, Step, Value
from basinscope.models.resets import Reset

_JUST_AFTER = 1 + 1e-11  # times a time, at which `time >` it has turned true


def resets_of(equations: RateEquations) -> Iterator[Reset]:
    for event in equations.network.events:
        trigger = equations.formula(event.trigger, {})
        if isinstance(trigger, int) and equations.steps[trigger][0] == "number":
            trigger = equations.steps[trigger][1][0]
        if isinstance(trigger, float) or equations.steps[trigger][0] not in GIVE_TRUTH:
            trigger = equations.step("!=", trigger, 0.0)
        values = _new_values(equations, event)
        time = _time_of(equations, trigger)
        yield Reset(
            states=tuple(values),
            values=equations.finish(values.values()),
            when=Program(tuple(equations.steps), (trigger,)) if time is None else None,
            at=None if time is None else equations.finish([time]).each_of_parameters,
            at_start=not event.holds_before_the_start,
            simultaneous=event.values_from_trigger_time,
        )


def _new_values(equations: RateEquations, event: SbmlEvent) -> dict[str, Value]:
    assigned = {name: equations.number(equations.formula(math, {})) for name, math in event.assignments.items()}

    def afterwards(step: Step) -> Value | None:
        return assigned.get(equations.states[step[1][0]]) if step[0] == "state" else None

    values = dict(assigned)
    for name in equations.states:
        symbol = equations.symbols[name]
        if not symbol.is_concentration:
            continue
        size = equations.value(symbol.compartment)
        new_size = equations.replaced(size, afterwards)
        if repr(new_size) == repr(size):
            continue
        if name in assigned:
            raise event.trigger.place.error(
                f"This event sets both the concentration of {name!r} and the size of its compartment, which leaves its "
                "amount ambiguous. Set them in two events."
            )
        values[name] = equations.fill("a*b/c", equations.value(name), size, new_size)
    return values


def _time_of(equations: RateEquations, trigger: int) -> Value | None:
    """The time after the start at which a trigger turns true, if it is that simple."""
    comparison, sides = equations.steps[trigger]
    if comparison not in (">", ">=", "<", "<=", "=="):
        return None
    left, right = sides
    for clock, time, comparisons in ((left, right, (">", ">=", "==")), (right, left, ("<", "<=", "=="))):
        is_clock = isinstance(clock, int) and equations.steps[clock][0] == "time"
        program = equations.view(time)
        is_simple = is_clock and comparison in comparisons and not program.reads("time", "state")
        if is_simple and program.at(equations.params) > 0:
            return time if "=" in comparison else equations.apply("*", [time, _JUST_AFTER])
    return None
