"""From an .ode file to a model's outline. docs/model-files.md says what is read."""

import dataclasses
import math
import os
import random
import re

from basinscope.models.compiler import Formula
from basinscope.models.errors import unknown_name
from basinscope.models.expression import NUMBER, flattened, parse
from basinscope.models.formats.inference import map_sides, orbit_sides
from basinscope.models.formats.outline import Outline, warn
from basinscope.models.formats.xppaut.arrays import written_out
from basinscope.models.formats.xppaut.compiler import XppautCompiler, odd_names
from basinscope.models.formats.xppaut.declarations import Declarations, Start
from basinscope.models.formats.xppaut.lines import Doubts, Statement, leading_number, read_lines
from basinscope.models.formats.xppaut.noise import WienerStrengths, white_noise_apart, without_noise
from basinscope.models.formats.xppaut.old_format import is_old, modernised
from basinscope.models.formats.xppaut.resets import compiled_global, read_global
from basinscope.models.program import Program, Step
from basinscope.models.text import Place, quoted


def read_ode(path: str | os.PathLike[str]) -> Outline:
    statements, doubts = list(read_lines(str(path))), Doubts()
    statements = written_out(modernised(statements) if is_old(statements) else statements, doubts)
    file = Declarations(str(path), statements, doubts)
    draft = file.draft
    _apply_options(file)
    if not draft.equations:
        raise draft.place.error("There are no equations. Write one for each state, as in x'=r*x.")
    draft.resets = [read_global(line, draft) for line in file.resets]
    _adopt_outputs(file)
    compiler = XppautCompiler(file)
    values = [compiler.number(compiler.value(formula, {})) for formula in draft.equations.values()]
    is_plain_flow = not (draft.discrete or draft.resets or compiler.finish(values).reads("past"))
    values, noise = white_noise_apart(compiler, values) if is_plain_flow else (values, None)
    values, switches = without_noise(compiler, values, draft.params)
    held = compiler.held | dict.fromkeys(switches, "it switches on noise of a kind that is not supported.")
    rates = dataclasses.replace(compiler.finish(values), held=held)
    _set_starts(file, compiler, has_delays=rates.reads("past"))
    _compare_numbers(file, compiler)
    for key, value, place in file.options:
        if key == "t0" and leading_number(value) and rates.reads("time"):
            doubts.add(Statement(place, ""), f"Time starts at 0. XPPAUT starts it at {leading_number(value):g}.")
    remarks = _remarks(file, compiler, switches, noise)
    if rates.reads("past"):
        remarks.append("Each start is a constant history. XPPAUT's history is 0, or the formula on the line x(0)=.")
    outline = draft.outline(compiler, _with_plain_mod(rates, draft.params), file.outputs)
    outline.resets = [compiled_global(reset, compiler, draft) for reset in draft.resets]
    outline.noise = noise
    if noise:
        outline.signed = noise.pushed_past_zero(draft.params)
        outline.signed_by_noise = noise.pushed_past_zero({name: value or 0.5 for name, value in draft.params.items()})
    outline.find_sides = map_sides if draft.discrete else orbit_sides
    places = {table.place for table in file.tables.values()} | {network.place for network in file.networks.values()}
    outline.equations = [*outline.equations, *(statement.text for statement in statements if statement.place in places)]
    for (place, _), text in sorted(doubts.found.items(), key=lambda item: item[0][0].line or 0):
        warn(outline.notes, place, text)
    for text in remarks:
        warn(outline.notes, draft.place, text)
    return outline


def _remarks(
    file: Declarations, compiler: XppautCompiler, switches: list[str], noise: WienerStrengths | None
) -> list[str]:
    remarks = []
    is_euler = any(key.startswith("meth") and value.startswith("e") for key, value, _ in file.options)
    if noise and noise.columns.reads("state") and not is_euler:
        remarks.append("The noise is read in Ito's sense, as XPPAUT has it only under @ meth=euler.")
    if switches:
        values = ", ".join(f"{name}={file.draft.params[name]:g}" for name in switches)
        remarks.append(f"Noise is left out, since it is switched off by {values}, which cannot be swept or changed.")
    elif file.noises and not noise:
        remarks.append("Noise is left out, since its strength is 0 or no equation uses it.")
    if compiler.held:
        remarks.append(f"Fixed, since they set a range, an index or an order: {', '.join(compiler.held)}.")
    if file.infinite:
        remarks.append(f"Infinite, and so constants and not parameters: {', '.join(file.infinite)}.")
    return remarks


def _state(file: Declarations, name: str, place: Place) -> str:
    states, key = file.draft.equations, name.casefold()
    if found := next((state for state in states if state.casefold() == key), None):
        return found
    nearest = unknown_name("state", name[:80], states).partition(". ")[2]
    raise place.error(f"{quoted(name)} has no equation. Add {name[:80]}'=..., or correct the name. {nearest}")


def _apply_options(file: Declarations) -> None:
    """Of the @ options, only those that change what the equations mean are used."""
    folded = []
    file.draft.discrete = file.next_state is not None
    for key, value, place in file.options:
        if key.startswith("meth"):
            file.draft.discrete = value.startswith("d") or value == "0"
            if file.next_state and not file.draft.discrete:
                raise place.error(f"The equations are a map's, but the method is {value[:80]}. Write @ meth=discrete.")
        if key == "fold":
            folded.append(_state(file, value, place))
    for key, value, place in file.options:
        whole_turn = re.fullmatch(NUMBER, value) and math.isclose(float(value), math.tau, rel_tol=1e-3)
        if key == "tor_per" and folded and not whole_turn:
            raise place.error(f"An angle's period must be 2 pi, not {value}. Rescale the state.")
    file.draft.angles = list(dict.fromkeys(folded))


def _adopt_outputs(file: Declarations) -> None:
    """An aux line only adds output, so it is read only if an equation uses it."""
    draft, spare, odd = file.draft, {name.casefold(): name for name in file.outputs}, odd_names(file)
    formulas = [*draft.equations.values(), *draft.definitions.values()]
    formulas += [formula for reset in draft.resets for formula in (reset.when, *reset.values.values()) if formula]
    for formula in formulas if spare else ():
        with formula.place.blamed():
            used = {t.text.casefold() for t in flattened(parse(formula.text, True, odd)) if t.kind == "name"}
        for key in sorted(used & spare.keys() - {name.casefold() for name in formula.arguments}):
            if key not in draft.declared:
                formulas.append(output := file.outputs[spare[key]])
                draft.define(spare[key], output.text, output.place)


def _set_starts(file: Declarations, compiler: XppautCompiler, *, has_delays: bool) -> None:
    """The last line that gives a state's start decides. Say where XPPAUT would start it elsewhere."""
    draft, rng = file.draft, random.Random(0)
    draft.start = dict.fromkeys(draft.equations, 0.0)
    theirs, from_arrays, deciding = dict(draft.start), {}, {}
    for start in file.starts:
        state = _state(file, start.state, start.statement.place)
        draft.start[state] = _start_value(file, compiler, start, rng, has_delays=has_delays)
        deciding[state] = start
        if start.to_xppaut == "formula":
            from_arrays[state] = draft.start[state]
        elif start.to_xppaut == "number":
            theirs[state] = leading_number(start.text)
    for state, start in deciding.items():
        if (other := (theirs | from_arrays)[state]) != (ours := draft.start[state]):
            file.doubts.add(
                start.statement, f"The start of {state} is read as {ours:.12g}. XPPAUT starts it at {other:.12g}."
            )


def _start_value(
    file: Declarations, compiler: XppautCompiler, start: Start, rng: random.Random, *, has_delays: bool
) -> float:
    def drawn(step: Step) -> float | None:
        if step[0] == "time" and has_delays:  # the formula is a history
            return 0.0
        if step[0] != "noise" or step[1][1] not in ("ran", "normal"):
            return None
        file.doubts.add(start.statement, "This start is random. It is drawn once, and the same at every load.")
        return rng.random() if step[1][1] == "ran" else rng.gauss()

    formula = Formula(start.text, start.statement.place)
    value = compiler.replaced(compiler.number(compiler.value(formula, {})), drawn)
    return compiler.at_defaults(f"The start of {start.state!r}", formula, file.draft.params, value)


def _compare_numbers(file: Declarations, compiler: XppautCompiler) -> None:
    for name, statement in file.numbers.items():
        program = compiler.view(compiler.lookup(compiler.key(name), {}))
        if not program.reads("time", "state", "noise"):
            file.compare(name, file.draft.definitions[name].text, program.at(file.draft.params), statement)


def _with_plain_mod(rates: Program, params: dict[str, float]) -> Program:
    """While every divisor is positive, XPPAUT's mod is the usual one, by which older stores know these equations."""
    steps = [rates.steps[index] for index in rates.needed]
    divisors = [Program(rates.steps, args[1:]) for name, args in steps if name == "xppaut_mod"]
    if not divisors or any(divisor.reads("time", "state") or divisor.at(params) <= 0 for divisor in divisors):
        return rates
    plain = tuple(("mod" if name == "xppaut_mod" else name, args) for name, args in rates.steps)
    return dataclasses.replace(rates, as_written=Program(plain, rates.outputs))
