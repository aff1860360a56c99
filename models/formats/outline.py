"""A model file's compiled equations, whatever its format, and the `Model` that they come to."""

import dataclasses
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from basinscope.models.checks import checked_range
from basinscope.models.compiler import Compiler, Formula
from basinscope.models.errors import InputError, unknown_name
from basinscope.models.formats.delayed import as_further_states, named_terms
from basinscope.models.formats.inference import Side, WrittenReset, as_numpy, rates_at, seeded, signs, wave_period
from basinscope.models.formats.removable import mended
from basinscope.models.formats.stimuli import shown_end
from basinscope.models.model import Model, Period
from basinscope.models.program import Builder, Glossary, Program
from basinscope.models.resets import Reset
from basinscope.models.text import Place, typed

MAX_STATES = 500

_log = logging.getLogger("basinscope")


@dataclass
class Outline:
    place: Place
    name: str
    rates: Program
    states: dict[str, Place]
    params: dict[str, float]
    compiler: Compiler  # knows the names that the formula of a forcing period may use
    glossary: Glossary
    start: dict[str, float] = field(default_factory=dict)
    start_rules: dict[str, Program] = field(default_factory=dict)  # for the starts that follow parameters
    box: dict[str, Sequence[float]] = field(default_factory=dict)
    populations: Sequence[str] = ()
    angles: Sequence[str] = ()
    forcing_period: Formula | None = None
    forcing_end: Formula | None = None
    noise: Any = None  # as `Model` takes it
    stratonovich: bool = False
    signed: Sequence[int] = ()  # the states that the noise turns negative
    signed_by_noise: Sequence[int] = ()  # and those that it would, if it were switched on
    discrete: bool = False  # its `rates` are the next states
    resets: Sequence[Reset] = ()
    citation: str = ""
    notes: list[str] = field(default_factory=list)
    equations: Sequence[str] = ()
    amounts: Sequence[str] = ()  # states that the file calls substances, so that negative values mean nothing
    totals: bool = False
    # Given by a format that has no box, populations or forcing period, so that all three are derived.
    find_sides: Callable[[Program, Mapping[str, float], np.ndarray, Sequence[WrittenReset]], list[Side]] | None = None

    def model(
        self,
        box: Mapping[str, Sequence[float]],
        forcing_period: Period | str | None = None,
        populations: Sequence[str] | None = None,
        angles: Sequence[str] | None = None,
        totals: bool | None = None,
        forcing_end: Period | str | None = None,
        stratonovich: bool | None = None,
    ) -> Model:
        """The model, with what the caller gives in place of what the file says."""
        self.box |= {self.state(name): checked_range(name, sides) for name, sides in box.items()}
        self.populations = self.populations if populations is None else list(map(self.state, populations))
        self.angles = self.angles if angles is None else list(map(self.state, angles))
        is_own_forcing = forcing_period is None and forcing_end is None
        period = period_from(self.compiler, self.forcing_period if is_own_forcing else forcing_period, self.params)
        end = end_from(self.compiler, self.forcing_end if is_own_forcing else forcing_end, self.params)
        if any(part.reads("past") for reset in self.written_resets() for part in reset.smooth_parts()):
            raise self.place.error("Delays cannot be combined with resets. Remove the delays or the resets.")
        rates = self.rates if self.rates.reads("past") else mended(self.rates, self.params)
        is_open = period is None and end is None
        shown = self.end_in_formulas() if is_open else None
        if self.find_sides:
            period = (
                self.derive(rates, find_period=is_open and not shown, find_populations=populations is None) or period
            )
        for state, place in self.states.items():
            if state not in self.box and state not in self.angles:
                raise place.error(f"The state {state!r} has no range. Under [box], add {state} = [low, high].")
        start: dict[str, Any] = self.start | {s: rule.of_parameters for s, rule in self.start_rules.items()}
        rates, delays = named_terms(rates, list(self.states))
        with self.place.blamed():
            return Model(
                dataclasses.replace(rates, glossary=self.glossary, end=shown),
                list(self.states),
                self.params,
                self.box,
                populations=self.populations,
                angles=self.angles,
                forcing_period=period,
                forcing_end=end,
                start=start,
                totals=self.totals if totals is None else totals,
                discrete=self.discrete,
                resets=cast(Any, self.resets),
                delays=delays,
                noise=self.noise,
                stratonovich=self.stratonovich if stratonovich is None else stratonovich,
                name=self.name,
                citation=self.citation,
                notes=" ".join(self.notes),
                equations=self.equations,
            )

    def state(self, name: str) -> str:
        """The state that a caller's `name` stands for."""
        for state in self.states:
            if state == name or (self.compiler.xppaut and state.casefold() == typed(name).casefold()):
                return state
        raise InputError(unknown_name("state", name, self.states))

    def written_resets(self) -> list[WrittenReset]:
        states = list(self.states)
        return [WrittenReset.of(reset, states) for reset in self.resets]

    def with_resets(self, rates: Program) -> Program:
        """The rates, and then the sides of the resets' conditions and their values, where those depend on time."""
        builder = Builder(rates.steps)
        outputs = list(rates.outputs)
        for reset in self.written_resets():
            for part in reset.smooth_parts():
                outputs += builder.adopted(part) if part.reads("time") else []
        return builder.finish(outputs)

    def end_in_formulas(self) -> Callable[..., Any] | None:
        """The end of the forcing, as a function of the parameters, if the formulas show one."""
        end = shown_end(self.with_resets(self.rates), self.params)
        if end is None:
            return None
        self.notes.append(f"The formulas show that the forcing ends, by default at t = {end.at(self.params):g}.")
        return end.of_parameters

    def signs(self, rates: Program, candidates: list[int]) -> tuple[set[int], bool]:
        """A delayed term may have any size, and keeps its sign only as long as its state does."""
        wider, sources = as_further_states(rates)
        count = len(self.states)
        while True:  # each turn drops a candidate
            pasts = [count + term for term, state in enumerate(sources) if state in candidates]
            resets = [] if sources else self.written_resets()
            positive, mortal = signs(wider, self.params, candidates + pasts, discrete=self.discrete, resets=resets)
            candidates = [state for state in candidates if state in positive]
            if all(sources[past - count] in positive for past in pasts):
                return set(candidates), mortal or (bool(sources) and signs(rates, self.params, candidates)[1])

    def derive(self, mended_rates: Program, *, find_period: bool, find_populations: bool) -> Period | None:
        """Fill in the populations and the box, say so, and return any forcing period that was found."""
        states, said = list(self.states), []
        start = np.array([self.start[state] for state in states])
        # Where they serve, the rates as written decide, so that a file's box is the one that its stores have.
        first_rates = rates_at(self.rates, np.float64(0), seeded(start), as_numpy(self.params))
        rates = self.rates if np.isfinite(first_rates).all() else mended_rates
        open_states = [state for state in states if state not in self.box and state not in self.angles]
        lows = {state: self.box.get(state, [self.start[state]])[0] for state in states if state not in self.angles}
        candidates = [i for i, state in enumerate(states) if lows.get(state, -1) >= 0]
        positive, mortal = self.signs(rates, [i for i in candidates if i not in self.signed])
        found = [states[i] for i in sorted(positive) if mortal or states[i] in self.amounts]
        if find_populations and found:
            self.populations = found
            said.append(f"Taken as populations, since they cannot turn negative: {', '.join(self.populations)}.")
            if held := [states[i] for i in self.signed_by_noise if states[i] in found]:
                text = (
                    f"Noise that is switched on will not take {', '.join(held)} below 0. Pass populations=[] to let it."
                )
                warn(self.notes, self.place, text)
        if open_states and self.find_sides:
            for i, side in enumerate(self.find_sides(rates, self.params, start, self.written_resets())):
                stays_positive = (mortal or states[i] in self.amounts) and not (side.went_negative or i in self.signed)
                from_zero = i in positive or states[i] in self.populations or stays_positive
                if states[i] in open_states:
                    self.box[states[i]] = (0.0 if from_zero else -side.high, side.high)
            ranges = ", ".join("{} [{:g}, {:g}]".format(state, *self.box[state]) for state in open_states)
            said.append(f"The box was derived from the orbit of the file's start: {ranges}. Pass a box to change it.")
        period = wave_period(self.with_resets(rates), self.params) if find_period and not self.discrete else None
        if period:
            said.append("The forcing period was derived from the sines and cosines of t.")
        if said:
            self.notes += said
            _log.log(logging.WARNING if open_states else logging.INFO, "%s: %s", self.place.file, " ".join(said))
        return period


def warn(notes: list[str], place: Place, text: str) -> None:
    """Tell the user of a doubtful reading, now and in the model's notes."""
    _log.warning("%s", place.error(text))
    notes.append(f"Line {place.line}: {text}" if place.line else text)


def period_from(compiler: Compiler, given: Period | Formula | str | None, params: Mapping[str, float]) -> Period | None:
    """A forcing period as `Model` takes it. A formula becomes a number, or a function of the parameters."""
    formula = Formula(given, Place("forcing_period")) if isinstance(given, str) else given
    if not isinstance(formula, Formula):
        return formula
    if (period := compiler.at_defaults("The forcing period", formula, params)) <= 0:
        raise formula.place.error(f"The forcing period must be positive, not {period:g}.")
    return _time_from(compiler, formula, default=period)


def end_from(compiler: Compiler, given: Period | Formula | str | None, params: Mapping[str, float]) -> Period | None:
    """The same for the end of a forcing."""
    formula = Formula(given, Place("forcing_end")) if isinstance(given, str) else given
    if not isinstance(formula, Formula):
        return formula
    if (end := compiler.at_defaults("The end of the forcing", formula, params)) < 0:
        raise formula.place.error(f"The forcing cannot end at {end:g}, since starts are at t = 0. Give a later time.")
    return _time_from(compiler, formula, default=end)


def _time_from(compiler: Compiler, formula: Formula, *, default: float) -> Period:
    program = compiler.program([formula])
    return program.of_parameters if program.reads("parameter") else default
