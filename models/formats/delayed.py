"""The delayed terms of a file's equations, as `Model` takes them."""

import dataclasses
from collections.abc import Mapping, Sequence

from basinscope.models.delays import DelayedTerm
from basinscope.models.program import Program, Step, Value


def named_terms(rates: Program, states: Sequence[str]) -> tuple[Program, dict[str, DelayedTerm]]:
    """The rates, which then read each delayed term from `p`, and the terms by their names there."""
    terms = {}
    inputs: dict[int, Step] = {}
    for number, index in enumerate(_delayed_steps(rates), start=1):
        state, lag = rates.steps[index][1]
        name = f"{states[state]}(t - {_shown(rates, lag) or f'delay {number}'})"
        terms[name] = DelayedTerm(state=states[state], delay=Program(rates.steps, (lag,)).of_parameters)
        inputs[index] = ("parameter", (name,))
    return _with_inputs(rates, inputs), terms


def as_further_states(rates: Program) -> tuple[Program, list[int]]:
    """The rates of a system with a constant state for each delayed term, and the state that each is the past of."""
    delayed = _delayed_steps(rates)
    first = len(rates.outputs)
    wider = _with_inputs(rates, {index: ("state", (first + i,)) for i, index in enumerate(delayed)})
    outputs = rates.outputs + (1.0,) * len(delayed)  # so that none of them seems to die out
    return dataclasses.replace(wider, outputs=outputs), [rates.steps[index][1][0] for index in delayed]


def _delayed_steps(rates: Program) -> list[int]:
    return [index for index in rates.needed if rates.steps[index][0] == "past"]


def _with_inputs(rates: Program, inputs: Mapping[int, Step]) -> Program:
    if not inputs:
        return rates
    steps = tuple(inputs.get(index, step) for index, step in enumerate(rates.steps))
    return dataclasses.replace(rates, steps=steps, as_written=None)


def _shown(rates: Program, lag: Value) -> str | None:
    if isinstance(lag, float):
        return repr(lag)
    kind, args = rates.steps[lag]
    return args[0] if kind == "parameter" else None
