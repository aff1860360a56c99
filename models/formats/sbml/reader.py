"""From an SBML file to a model's outline. docs/model-files.md says what is read."""

import contextlib
import functools
import graphlib
import math
import os
import re
from pathlib import Path

from basinscope.models.compiler import Compiler
from basinscope.models.errors import InputError
from basinscope.models.formats.outline import MAX_STATES, Outline
from basinscope.models.formats.sbml.box import network_sides
from basinscope.models.formats.sbml.equations import RateEquations
from basinscope.models.formats.sbml.events import resets_of
from basinscope.models.formats.sbml.mathml import Math
from basinscope.models.formats.sbml.network import ReactionNetwork, Symbol, read_network
from basinscope.models.program import Program
from basinscope.models.text import Place


def read_sbml(path: str | os.PathLike[str]) -> Outline:
    network, place = read_network(str(path)), Place(str(path))
    equations = RateEquations(network)
    states = {name: network.symbols[name].place for name in equations.states}
    if not states:
        raise place.error("There are no differential equations: no reaction or rate rule changes anything.")
    if len(states) > MAX_STATES:
        raise place.error(f"The model has {len(states):,} states, which passes the limit of {MAX_STATES} states.")
    for name in _in_order(network):  # so that unused parameters are parameters too, and chains of rules do not nest
        with contextlib.suppress(InputError):  # a fault matters only if a rate meets it again
            equations.value(name)
    rates = equations.finish(map(equations.rate, states))
    _refuse_undefined(rates, states)
    resets = list(resets_of(equations))
    start_rules = {name: equations.finish([equations.start(name)]) for name in states}
    params = equations.params
    start = {name: rule.at(params) for name, rule in start_rules.items()}
    for name, value in start.items():
        if not math.isfinite(value):
            raise states[name].error(f"The start of {name!r} comes to {value}. Give a finite number.")
    if followers := [name for name, s in network.symbols.items() if s.initial and name not in (*states, *params)]:
        network.notes.append(f"Set by initial assignments, and so not parameters: {', '.join(followers)}.")
    is_plain_flow = not resets and not rates.reads("past")
    return Outline(
        place,
        network.name or Path(path).stem,
        rates,
        states,
        params,
        Compiler(list(states), list(params)),
        glossary=equations.glossary(),
        start=start,
        start_rules={name: rule for name, rule in start_rules.items() if rule.reads("parameter")},
        citation=network.citation,
        notes=network.notes,
        equations=_shown(network),
        resets=resets,
        totals=is_plain_flow and any(symbol.rate or symbol.changes for symbol in network.symbols.values()),
        amounts=[name for name in states if network.symbols[name].kind == "species"],
        find_sides=functools.partial(network_sides, [network.symbols[name].kind == "species" for name in states]),
    )


def _in_order(network: ReactionNetwork) -> list[str]:
    """The symbols that the file gives a value or a formula, each after those that it uses."""
    uses = {}
    for name, symbol in network.symbols.items():
        if formula := symbol.assignment or symbol.initial:
            uses[name] = [t.text for t in formula.terms if t.kind == "name" and t.text not in symbol.local_names]
        elif symbol.value is not None:
            uses[name] = []
    try:
        return [name for name in graphlib.TopologicalSorter(uses).static_order() if name in uses]
    except graphlib.CycleError:
        return list(uses)


def _refuse_undefined(rates: Program, states: dict[str, Place]) -> None:
    """Refuse a rate with NaN in it, other than as the value of a <piecewise> whose pieces may cover every case."""
    undefined = set()

    def is_undefined(value: object) -> bool:
        return math.isnan(value) if isinstance(value, float) else value in undefined

    for index in rates.needed:
        name, args = rates.steps[index]
        if name not in ("if", "state", "past") and any(map(is_undefined, args)):
            undefined.add(index)
    for (state, place), rate in zip(states.items(), rates.outputs):
        if is_undefined(rate):
            raise place.error(f"The rate of {state!r} is not a number: a value or formula that it uses is NaN.")


def _shown(network: ReactionNetwork) -> list[str]:
    """The equations as text: the rates, then what they use."""
    rates, rest = [], []
    for name, symbol in network.symbols.items():
        if symbol.is_state:
            rates.append(f"{name}' = {symbol.rate.text if symbol.rate else _balance(network, name, symbol)}")
        if symbol.assignment:
            words = re.split(r"(\w+)", symbol.assignment.text)
            rest.append(f"{name} = {''.join(symbol.local_names.get(word, word) for word in words)}")
        elif symbol.initial:
            rest.append(f"{name}(0) = {symbol.initial.text}")
    for event in network.events:
        changes = ", ".join(f"{name} -> {new.text}" for name, new in event.assignments.items())
        rates.append(f"when {event.trigger.text}: {changes}")
    return rates + rest + [f"{name}({', '.join(f.arguments)}) = {f.text}" for name, f in network.functions.items()]


def _balance(network: ReactionNetwork, name: str, species: Symbol) -> str:
    text = ""
    for reaction, sign, count in species.changes:
        factor = f"({count.text})" if isinstance(count, Math) else count if isinstance(count, str) else f"{count:g}"
        text += (" + " if sign > 0 else " - ") + (reaction if factor == "1" else f"{factor} * {reaction}")
    text = text[3:] if text.startswith(" + ") else f"-{text[3:]}" if text else "0"
    if species.conversion_factor:
        text = f"{species.conversion_factor} * ({text})"
    if not species.is_concentration:
        return text
    compartment = network.symbols[species.compartment]
    dilution = f" - {name} * {species.compartment}'" if compartment.rate or compartment.assignment else ""
    return f"({text}{dilution}) / {species.compartment}"
