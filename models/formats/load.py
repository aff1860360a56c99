"""One way in for every model: a catalogue name, or a TOML, XPPAUT, SBML or Python file."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from basinscope.models import catalogue
from basinscope.models.checks import checked_mapping, checked_names
from basinscope.models.compiler import Compiler
from basinscope.models.errors import InputError, unknown_name
from basinscope.models.formats.outline import Outline, end_from, period_from
from basinscope.models.formats.python_file import read_python
from basinscope.models.formats.toml_file import read_toml
from basinscope.models.formats.xppaut.reader import read_ode
from basinscope.models.model import Model, Period
from basinscope.models.text import Place


def _read_sbml(path: str | os.PathLike[str]) -> Outline:
    from basinscope.models.formats.sbml.reader import read_sbml  # libSBML is slow to import

    return read_sbml(path)


_READERS = {".toml": read_toml, ".ode": read_ode, ".xml": _read_sbml, ".sbml": _read_sbml}


def load_model(
    name_or_path: str | os.PathLike[str],
    *,
    box: Mapping[str, Sequence[float]] | None = None,
    forcing_period: Period | str | None = None,
    populations: Iterable[str] | None = None,
    angles: Iterable[str] | None = None,
    totals: bool | None = None,
    forcing_end: Period | str | None = None,
    stratonovich: bool | None = None,
) -> Model:
    """Load a model from the catalogue or from a file. docs/model-files.md describes the formats.

    Args:
        name_or_path: A catalogue name, or the path of a .toml, .ode, SBML (.xml, .sbml) or .py file. A Python file is
            run, and "file.py:name" chooses among its models.
        box: `(low, high)` for some or all states, in place of the model's own.
        forcing_period, forcing_end: A number, a formula such as "2*pi/omega" or a function of `p`. Either takes the
            place of what the model says about both.
        populations, angles: Names of states, in place of the model's own lists.
        totals: Hold each conserved total at a value, which becomes a parameter. By default True for SBML, what a Python
            file says, and else False.
        stratonovich: Whether any noise is meant in Stratonovich's sense, in place of what the model says.

    Example:
        >>> load_model("kleptoparasitism", box={"z": (0, 50)}).box["z"]
        (0.0, 50.0)
    """
    if not isinstance(name_or_path, str | os.PathLike):
        raise InputError(f"Give a catalogue name or the path of a model file, not {type(name_or_path).__name__}.")
    path = os.fsdecode(name_or_path)
    changes: dict[str, Any] = {"box": dict(checked_mapping("box", box))}
    checked_names("state", changes["box"])
    options = {
        "forcing_period": forcing_period,
        "forcing_end": forcing_end,
        "totals": totals,
        "stratonovich": stratonovich,
    }
    changes |= {key: value for key, value in options.items() if value is not None}
    for key, names in (("populations", populations), ("angles", angles)):
        if names is not None:
            changes[key] = checked_names("state", names)
    if path in catalogue.names():
        path = str(catalogue.FOLDER / f"{path}.toml")
    script, _, name = path.rpartition(":") if ".py:" in path.lower() else (path, "", "")
    if script.lower().endswith(".py"):
        return _changed(read_python(script, name), changes)
    suffix = Path(path.lower().removesuffix(".txt")).suffix  # Notepad adds .txt
    if suffix in _READERS:
        return _READERS[suffix](path).model(**changes)
    if Path(path).suffix or os.path.exists(path):
        raise Place(path).error(
            "A model file's name must end in .toml, .ode or .py, or for SBML in .xml or .sbml. Rename it, or check the "
            "path."
        )
    raise InputError(
        unknown_name("model", path, catalogue.names())
        + " Or give the path of a .toml, .ode or .py file, or of an SBML file."
    )


def _changed(arguments: dict[str, Any], changes: dict[str, Any]) -> Model:
    if changes.keys() & {"forcing_period", "forcing_end"}:
        params = arguments["params"]
        compiler = Compiler(arguments["states"], list(params))
        changes["forcing_period"] = period_from(compiler, changes.get("forcing_period"), params)
        changes["forcing_end"] = end_from(compiler, changes.get("forcing_end"), params)
    return Model(**arguments | changes | {"box": arguments["box"] | changes["box"]})
