"""What an SBML model says, as plain data that is the same for every level."""

import math
from dataclasses import dataclass, field
from typing import Any

import libsbml

from basinscope.models.errors import unknown_name
from basinscope.models.formats.outline import warn
from basinscope.models.formats.sbml.document import notes_on_slips, read_document
from basinscope.models.formats.sbml.mathml import Math, read_math, unsupported
from basinscope.models.text import Place, quoted

Stoichiometry = float | Math | str  # a number, a formula, or the id of a symbol


@dataclass
class Symbol:
    """Something whose id a formula may use."""

    kind: str  # compartment, species, parameter, reaction or stoichiometry
    place: Place
    value: float | None = None
    initial: Math | None = None
    assignment: Math | None = None  # of a reaction, its rate law
    rate: Math | None = None
    local_names: dict[str, str] = field(default_factory=dict)  # of a reaction: the symbol for each local parameter
    is_state: bool = False
    # The rest is for species.
    compartment: str = ""
    is_concentration: bool = False  # what the id means in formulas; otherwise an amount
    value_is_concentration: bool = False
    conversion_factor: str = ""
    changes: list[tuple[str, float, Stoichiometry]] = field(default_factory=list)  # reaction, sign, stoichiometry


@dataclass(kw_only=True)
class SbmlEvent:
    trigger: Math
    assignments: dict[str, Math]
    holds_before_the_start: bool
    values_from_trigger_time: bool


@dataclass
class ReactionNetwork:
    file: str
    name: str = ""
    citation: str = ""
    symbols: dict[str, Symbol] = field(default_factory=dict)
    functions: dict[str, Math] = field(default_factory=dict)
    events: list[SbmlEvent] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def place(self, element: Any) -> Place:
        return Place(self.file, element.getLine() or None)

    def math(self, element: Any) -> Math | None:
        return read_math(element.getMath(), self.place(element)) if element.isSetMath() else None

    def add(self, name: str, symbol: Symbol) -> None:
        if name in self.symbols:
            first = self.symbols[name]
            raise symbol.place.error(
                f"{quoted(name)} is already a {first.kind}, on line {first.place.line}. Rename one."
            )
        self.symbols[name] = symbol

    def find(self, name: str, place: Place, *kinds: str) -> Symbol:
        """The symbol `name`, which must be of one of `kinds` if any are given."""
        if name in self.symbols and (not kinds or self.symbols[name].kind in kinds):
            return self.symbols[name]
        known = [other for other, symbol in self.symbols.items() if not kinds or symbol.kind in kinds]
        raise place.error(unknown_name(kinds[0] if len(kinds) == 1 else "symbol", name[:80], known))

    def unused(self, name: str) -> str:
        """`name`, lengthened if the file has taken it."""
        while name in self.symbols:
            name += "_"
        return name


def read_network(file: str) -> ReactionNetwork:
    document = read_document(file)
    model = document.getModel()
    network = ReactionNetwork(file, model.getName().strip() or model.getId(), _citation(model))
    network.notes += notes_on_slips(document)
    _refuse_other_dynamics(network, model)
    for function in model.getListOfFunctionDefinitions():
        if function.getId() in network.functions:
            raise network.place(function).error(f"The function {function.getId()!r} is defined twice. Rename one.")
        if body := network.math(function):
            network.functions[function.getId()] = body
    for compartment in model.getListOfCompartments():
        size = compartment.getSize() if compartment.isSetSize() or model.getLevel() == 1 else None
        network.add(compartment.getId(), Symbol("compartment", network.place(compartment), size))
    for species in model.getListOfSpecies():
        network.add(species.getId(), _species(network, model, species))
    for parameter in model.getListOfParameters():
        network.add(parameter.getId(), _parameter(network, parameter))
    for reaction in model.getListOfReactions():
        _add_reaction(network, model, reaction)
    _add_rules(network, model)
    for reaction in model.getListOfReactions():  # last, so that the names made for them hide none of the file's
        _add_local_parameters(network, reaction)
    for event in model.getListOfEvents():
        _add_event(network, model, event)
    for symbol in network.symbols.values():
        symbol.changes = _net_changes(network, symbol)
        symbol.is_state |= bool(symbol.rate or symbol.changes)
    if not any(symbol.is_state for symbol in network.symbols.values()):  # then the species that may change, at rest
        for species in model.getListOfSpecies():
            symbol = network.symbols[species.getId()]
            symbol.is_state = model.getNumReactions() > 0 and not (species.getConstant() or symbol.assignment)
    return network


def _citation(model: Any) -> str:
    """The addresses of the publications that the model's annotation names."""
    terms = [model.getCVTerm(i) for i in range(model.getNumCVTerms())]
    return ", ".join(
        term.getResourceURI(i)
        for term in terms
        if term.getModelQualifierType() == libsbml.BQM_IS_DESCRIBED_BY
        or term.getBiologicalQualifierType() == libsbml.BQB_IS_DESCRIBED_BY
        for i in range(term.getNumResources())
    )


def _refuse_other_dynamics(network: ReactionNetwork, model: Any) -> None:
    for event in model.getListOfEvents():
        if (delay := event.isSetDelay() and network.math(event.getDelay())) and delay.text != "0":
            raise unsupported("An event with a delay (<delay>)", network.place(event))
        if event.isSetPriority() and event.getPriority().isSetMath() and model.getNumEvents() > 1:
            raise unsupported("An event with a priority (<priority>)", network.place(event))
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            raise unsupported("An algebraic rule (<algebraicRule>)", network.place(rule))
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise unsupported(
                f'A fast reaction (<reaction> {reaction.getId()} has fast="true")', network.place(reaction)
            )


def _parameter(network: ReactionNetwork, parameter: Any) -> Symbol:
    return Symbol("parameter", network.place(parameter), parameter.getValue() if parameter.isSetValue() else None)


def _species(network: ReactionNetwork, model: Any, species: Any) -> Symbol:
    symbol = Symbol("species", network.place(species), compartment=species.getCompartment())
    network.find(symbol.compartment, symbol.place, "compartment")
    compartment = model.getCompartment(symbol.compartment)
    is_point = compartment.getSpatialDimensionsAsDouble() == 0 and not compartment.isSetSize()
    symbol.is_concentration = not (species.getHasOnlySubstanceUnits() or is_point)
    if species.isSetInitialAmount():
        symbol.value = species.getInitialAmount()
    elif species.isSetInitialConcentration():
        symbol.value, symbol.value_is_concentration = species.getInitialConcentration(), not is_point
    symbol.conversion_factor = species.getConversionFactor() or model.getConversionFactor()
    return symbol


def _add_reaction(network: ReactionNetwork, model: Any, reaction: Any) -> None:
    name, law = reaction.getId(), reaction.getKineticLaw()
    network.add(name, Symbol("reaction", network.place(reaction), assignment=network.math(law) if law else None))
    for sign, references in ((-1.0, reaction.getListOfReactants()), (1.0, reaction.getListOfProducts())):
        for reference in references:
            symbol = network.find(reference.getSpecies(), network.place(reference), "species")
            stoichiometry, species = _stoichiometry(network, reference), model.getSpecies(reference.getSpecies())
            if not (species.getBoundaryCondition() or species.getConstant()):
                symbol.changes.append((name, sign, stoichiometry))


def _stoichiometry(network: ReactionNetwork, reference: Any) -> Stoichiometry:
    place = network.place(reference)
    if reference.getLevel() < 3:
        formula = reference.isSetStoichiometryMath() and network.math(reference.getStoichiometryMath())
        return formula or reference.getStoichiometry() / (reference.getDenominator() or math.nan)
    value = reference.getStoichiometry() if reference.isSetStoichiometry() else None
    if reference.isSetId():
        network.add(reference.getId(), Symbol("stoichiometry", place, value))
        return reference.getId()
    if value is None:
        warn(network.notes, place, f"The stoichiometry of {reference.getSpecies()!r} is not given, and is taken as 1.")
    return 1.0 if value is None else value


def _add_local_parameters(network: ReactionNetwork, reaction: Any) -> None:
    law, local_names = reaction.getKineticLaw(), network.symbols[reaction.getId()].local_names
    for parameter in map(law.getParameter, range(law.getNumParameters())) if law else ():
        if parameter.getId() in local_names:
            raise network.place(parameter).error(
                f"{parameter.getId()!r} is defined twice in this reaction. Remove one."
            )
        local_names[parameter.getId()] = name = network.unused(f"{reaction.getId()}_{parameter.getId()}")
        network.add(name, _parameter(network, parameter))


def _add_rules(network: ReactionNetwork, model: Any) -> None:
    """An element with no <math> says nothing."""
    entries = [("initial", element.getSymbol(), element) for element in model.getListOfInitialAssignments()]
    entries += [("rate" if r.isRate() else "assignment", r.getVariable(), r) for r in model.getListOfRules()]
    for role, name, element in entries:
        if not (formula := network.math(element)):
            continue
        symbol = network.find(name, formula.place, "species", "parameter", "compartment", "stoichiometry")
        if other := symbol.initial if role == "initial" else symbol.rate or symbol.assignment:
            raise formula.place.error(f"{name!r} is already set on line {other.place.line}. Remove one of the two.")
        setattr(symbol, role, formula)


def _add_event(network: ReactionNetwork, model: Any, event: Any) -> None:
    """What an event sets becomes a state. An event with no trigger or no assignment does nothing."""
    trigger = event.getTrigger()
    condition = trigger and network.math(trigger)
    assignments = {}
    for element in event.getListOfEventAssignments():
        if condition and (formula := network.math(element)):
            name = element.getVariable()
            symbol = network.find(name, formula.place, "species", "parameter", "compartment", "stoichiometry")
            if symbol.assignment or name in assignments:
                raise formula.place.error(f"{name!r} is already set by a rule or by this event. Remove one of the two.")
            symbol.is_state = True
            assignments[name] = formula
    if not condition or not assignments:
        return
    if not trigger.getPersistent() and model.getNumEvents() > 1:
        raise unsupported('An event that another may cancel (persistent="false")', network.place(event))
    network.events.append(
        SbmlEvent(
            trigger=condition,
            assignments=assignments,
            holds_before_the_start=trigger.getInitialValue(),
            values_from_trigger_time=event.getUseValuesFromTriggerTime(),
        )
    )


def _net_changes(network: ReactionNetwork, species: Symbol) -> list[tuple[str, float, Stoichiometry]]:
    """A species' changes, with those that are plain numbers added up for each reaction. A catalyst has none."""
    net: dict[str, float] = {}
    changes: list[tuple[str, float, Stoichiometry]] = []
    for reaction, sign, count in species.changes:
        given = network.symbols[count] if isinstance(count, str) else None
        if (
            given
            and given.value is not None
            and not (given.initial or given.assignment or given.rate or given.is_state)
        ):
            count = given.value
        if isinstance(count, float):
            net[reaction] = net.get(reaction, 0.0) + sign * count
        else:
            changes.append((reaction, sign, count))
    changes += [(reaction, math.copysign(1, count), abs(count)) for reaction, count in net.items() if count]
    if changes and (rule := species.assignment or species.rate):
        raise rule.place.error(
            f"This rule sets a species that the reaction {changes[0][0]!r} changes too. Remove the rule, or give the "
            'species boundaryCondition="true".'
        )
    return changes
