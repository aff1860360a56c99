"""An SBML file as libSBML reads it: free of errors that bear on the equations, and with its submodels flattened."""

import graphlib
import re
from typing import Any

import libsbml

from basinscope.models.formats.sbml.screening import screened
from basinscope.models.text import Place, quoted

MAX_PARTS = 20_000  # elements of a model with its submodels written out
MAX_SUBMODELS = 500  # likewise; the time to flatten grows with the square of either

_READ_PACKAGES = ("comp", "l3v2extendedmath")
_HARMLESS = {  # libSBML's numbers for slips in what is not read
    *range(10401, 10405),  # annotations
    *range(10801, 10806),  # notes
    *range(20401, 20422),  # unit definitions
    *(10302, 10303, 10307, 10308, 10309, 10311, 10313),  # metaids, SBO terms and the names of units
    *(20202, 21102, 21122),  # the order of elements
    *(20203, 21103, 21123),  # empty lists
}
# Some editors leave an attribute such as layout:required on an older file. An element of that package is another error.
_MISPLACED_PACKAGE = re.compile(r"The L3 package '[^']*' cannot be used in this document")


def read_document(file: str) -> Any:
    """The `SBMLDocument`. It owns the memory of all its elements, so keep it while they are in use."""
    document = libsbml.readSBMLFromString(screened(file))
    _refuse_packages(document, file)
    _refuse_errors(document, file)
    if document.getModel() is None:
        raise Place(file).error("There is no <model> in this SBML file. Export the model again.")
    composition = document.getModel().getPlugin("comp")
    if composition and composition.getNumSubmodels():
        _refuse_endless_composition(document, file)
        _flatten(document, file)
    return document


def _refuse_packages(document: Any, file: str) -> None:
    """A package is marked as required when it changes what the equations mean."""
    plugins = [document.getPlugin(i) for i in range(document.getNumPlugins())]
    packages = {plugin.getPackageName(): plugin.getURI() for plugin in plugins}
    packages |= {
        document.getUnknownPackagePrefix(i): document.getUnknownPackageURI(i)
        for i in range(document.getNumUnknownPackages())
    }
    for name, address in packages.items():
        if document.getLevel() >= 3 and name not in _READ_PACKAGES and document.getPackageRequired(address):
            raise Place(file, document.getLine()).error(
                f"The model needs the SBML package {quoted(name)}, which is not supported. basinscope reads "
                "ordinary differential equations, in core SBML or with the package 'comp'."
            )


def notes_on_slips(document: Any) -> list[str]:
    """For a document that was read, all of whose errors are therefore harmless."""
    lines = sorted({error.getLine() for error in _errors(document)})
    if not lines:
        return []
    return [f"The file is not quite valid SBML, first on line {lines[0]}, but only in what the equations do not use."]


def _errors(document: Any) -> list[Any]:
    logged = map(document.getError, range(document.getNumErrors()))
    return [error for error in logged if error.isError() or error.isFatal()]


def _is_harmless(error: Any) -> bool:
    is_in_what_is_read = error.getPackage() in ("", "core", *_READ_PACKAGES)
    is_listed = error.getErrorId() in _HARMLESS or _MISPLACED_PACKAGE.search(error.getMessage()) is not None
    return is_listed or not is_in_what_is_read


def _refuse_errors(document: Any, file: str) -> None:
    for error in _errors(document):
        if not _is_harmless(error):
            # The message states the rule, cites the specification, and then says what was found.
            rule, _, found = error.getMessage().partition("\nReference:")
            detail = " ".join((found.partition("\n")[2].strip() or rule).split())
            raise Place(file, error.getLine()).error(
                f"This is not valid SBML ({error.getShortMessage()}). {detail[:400]} "
                "Mend it, or export the model again."
            )


def _refuse_endless_composition(document: Any, file: str) -> None:
    models = [*document.getPlugin("comp").getListOfModelDefinitions(), document.getModel()]
    named = {model.getId(): model for model in models}
    if len(named) < len(models):
        raise Place(file).error("Two models in this file have the same id. Rename one.")
    uses = {}
    for name, model in named.items():
        submodels = list(model.getPlugin("comp").getListOfSubmodels())
        uses[name] = [submodel.getModelRef() for submodel in submodels]
        for submodel in submodels:
            if submodel.getModelRef() not in named:
                raise Place(file, submodel.getLine()).error(
                    f"The <submodel> refers to {quoted(submodel.getModelRef())}, which this file does not define."
                )
    parts: dict[str, int] = {}
    copies: dict[str, int] = {}
    try:
        for name in graphlib.TopologicalSorter(uses).static_order():
            parts[name] = named[name].getListOfAllElements().getSize() + sum(parts[used] for used in uses[name])
            copies[name] = sum(1 + copies[used] for used in uses[name])
    except graphlib.CycleError as error:
        name = error.args[1][0]
        raise Place(file, named[name].getLine()).error(
            f"The model {quoted(name)} is a <submodel> of itself. Break the circle."
        ) from None
    if max(parts.values()) > MAX_PARTS or max(copies.values()) > MAX_SUBMODELS:
        raise Place(file, document.getModel().getLine()).error(
            f"With its submodels written out, the model passes the limit of {MAX_PARTS:,} elements, or of "
            f"{MAX_SUBMODELS} submodels."
        )


def _flatten(document: Any, file: str) -> None:
    for check in ("UNITS_CONSISTENCY", "SBO_CONSISTENCY", "MODELING_PRACTICE", "OVERDETERMINED_MODEL"):
        document.setConsistencyChecks(getattr(libsbml, f"LIBSBML_CAT_{check}"), False)
    document.getErrorLog().clearLog()
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        _refuse_errors(document, file)
        raise Place(file).error("libSBML cannot flatten the submodels. Check the file with an SBML validator.")
