"""The reader of sweep files. docs/sweep-files.md describes them."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from basinscope.analysis.attractors.settings import Settings
from basinscope.models import catalogue, entries
from basinscope.models.errors import unknown_name
from basinscope.models.formats.document import Document
from basinscope.models.formats.load import load_model
from basinscope.models.formats.toml_file import read_range
from basinscope.models.model import Model
from basinscope.models.parameters import fixed_and_axes
from basinscope.models.ranges import Range, range_of
from basinscope.models.table import is_label
from basinscope.models.text import quoted
from basinscope.sweeps.api.first_attractors import KEYWORD
from basinscope.sweeps.planning.sets import parameter_sets
from basinscope.sweeps.planning.starts import whole

MAX_POINTS = 10_000_000

_NUMERICAL = tuple(field.name for field in dataclasses.fields(Settings))
_SETTINGS = (
    "model",
    "samples",
    "seed",
    "sets",
    "method",
    "forcing_period",
    "forcing_end",
    "populations",
    "angles",
    "totals",
    *_NUMERICAL,
)
_SCALES: dict[str, Any] = {"linear": np.linspace, "log": np.geomspace}


def read_sweep_file(path: str | os.PathLike[str]) -> tuple[Model, dict[str, Any]]:
    """The model of a sweep file, and the keyword arguments for `sweep` that the file sets."""
    file = Document(path)
    if "equations" in file.data and "model" not in file.data:
        raise file.place().error(f'This is a model file. Name it in a sweep file: model = "{Path(path).name}".')
    file.allow("key", (*_SETTINGS, "params", "initial", "box"))
    for table in ("params", "initial", "box"):
        if "model" not in file.data and isinstance(file.get(table), dict):
            file.keep_on_top(["model"], table)
    model = _model(file)
    arguments: dict[str, Any] = {}
    names = entries.entry_names(model.params)
    for key, what, known in (("params", "parameter", names), ("initial", "state", model.states)):
        if key in file.data:
            arguments[key] = _values(file, key, what, known, model.populations)
    for key in file.data:
        with file.place(key).blamed():
            if key in ("samples", "seed"):
                arguments[key] = whole(key, _number(file, key), int(key == "samples"))
            elif key in _NUMERICAL:
                arguments[key] = getattr(
                    Settings(**{key: file.get(key) if key == "solver" else _number(file, key)}), key
                )
    arguments = {key: value for key, value in arguments.items() if not isinstance(value, dict) or value}
    return model, arguments | _drawn_sets(file, arguments.get("params"), arguments.get("seed", 0))


def _drawn_sets(file: Document, params: Any, seed: int) -> dict[str, Any]:
    """`params` as parameter sets, if the file asks for them."""
    if "sets" not in file.data:
        if "method" in file.data:
            raise file.place("method").error("method says how sets are drawn. Add their number, as in sets = 1024.")
        return {}
    if not isinstance(params, dict) or any(isinstance(value, np.ndarray) for value in params.values()):
        raise file.place("sets").error("With sets, give [params] only numbers, and ranges like { from = 0, to = 1 }.")
    with file.place("sets").blamed():
        count = whole("sets", _number(file, "sets"), 1)
    with file.place("method" if "method" in file.data else "sets").blamed():
        return {"params": parameter_sets(params, count, seed=seed, method=file.text("method") or "sobol")}


def _number(file: Document, *keys: str) -> Any:
    """A setting's value. In quotes it is a number all the same, or a formula such as "2^10"."""
    value = file.get(*keys)
    if not isinstance(value, str):
        return value
    digits = value.strip()
    return int(digits) if digits.isascii() and digits.isdigit() and len(digits) < 100 else file.number(value, *keys)


def _beside(file: Document, path: str) -> str:
    return str(Path(file.file).parent / os.path.expanduser(path.strip().replace("\\", "/")))


def _model(file: Document) -> Model:
    name = file.text("model").strip()
    if not name:
        raise file.place("model").error('No model is named. Begin the file with model = "a catalogue name or a path".')
    file.keep_on_top(_SETTINGS, "box", own=[key for key, value in file.table("box").items() if isinstance(value, list)])
    changes: dict[str, Any] = {"box": {state: read_range(file, state) for state in file.table("box")}}
    for key in file.data.keys() & {"forcing_period", "forcing_end"}:
        changes[key] = file.formula(key).text
    for key in file.data.keys() & {"populations", "angles"}:
        changes[key] = file.typed_as(list, 'a list of states, such as ["x", "y"]', key)
    if "totals" in file.data:
        changes["totals"] = file.get("totals")
    is_path = name not in catalogue.names() and ("." in name or "/" in name)
    with file.place("model").blamed():
        return load_model(_beside(file, name) if is_path else name, **changes)


def _values(file: Document, table: str, what: str, known: Sequence[str], populations: Sequence[str]) -> Any:
    """A dict of numbers and axes, a list of rows, or the path of a CSV file."""
    given = file.get(table)
    if isinstance(given, str):
        is_keyword = table == "initial" and given == KEYWORD and not os.path.isfile(_beside(file, given))
        return given if is_keyword else _beside(file, given)
    if isinstance(given, list):
        return [_row(file, row, table, what, known) for row in given]
    file.keep_on_top(_SETTINGS, table, own=known)
    file.allow(what, known, table)
    values = {name: _value(file, table, name) for name in given}
    for name, value in values.items():
        if not isinstance(value, Range):
            with file.place(table, name).blamed():
                fixed_and_axes(what, {name: value}, known)
        if name in populations and (value.low if isinstance(value, Range) else np.min(value)) < 0:
            raise file.place(table, name).error(f"The population {name!r} starts below 0. Use 0 or more.")
    return values


def _row(file: Document, row: Any, table: str, what: str, known: Sequence[str]) -> dict[str, float]:
    if table == "initial" and isinstance(row, list) and len(row) == len(known):
        row = dict(zip(known, row))
    if not isinstance(row, dict):
        example = ", ".join(f"{name} = 1" for name in known[:3])
        raise file.place(table).error(f"Write each row of {table!r} like {{ {example} }}, not as {quoted(row)}.")
    row = {name: value for name, value in row.items() if name in known or not is_label(name)}
    for name in row:
        if name not in known:
            raise file.place(table, name).error(unknown_name(what, name, known))
    return {name: file.number(value, table, name) for name, value in row.items()}


def _value(file: Document, *keys: str) -> Any:
    value, place = file.get(*keys), file.place(*keys)
    if isinstance(value, list):
        return np.array([file.number(item, *keys) for item in value])
    if not isinstance(value, dict):
        return file.number(value, *keys)
    file.allow("key", ("from", "to", "points", "scale"), *keys)
    is_drawn = "points" not in value and {"params": "sets", "initial": "samples"}[keys[0]] in file.data
    if missing := [key for key in ("from", "to", "points")[: 2 if is_drawn else 3] if key not in value]:
        raise place.error(f"The axis {keys[-1]!r} lacks {missing[0]!r}. Write {{ from = 0, to = 1, points = 64 }}.")
    low, high = (file.number(value[key], *keys, key) for key in ("from", "to"))
    scale = file.text(*keys, "scale") or "linear"
    with place.blamed():
        if is_drawn:
            return range_of(keys[-1], (low, high, scale))
        points = whole("points", _number(file, *keys, "points"), 1)
    if scale not in _SCALES:
        raise place.error(unknown_name("scale", scale, _SCALES))
    if points > MAX_POINTS:
        raise place.error(f"An axis may have at most {MAX_POINTS:,} points. Use fewer.")
    if points == 1 and low != high:
        raise place.error(f"One point cannot reach from {low:g} to {high:g}. Give more points, or a single number.")
    if scale == "log" and np.sign(low) * np.sign(high) <= 0:
        raise place.error("A log scale cannot reach or cross 0. Begin at a small number, such as 0.01.")
    with np.errstate(all="ignore"):  # an overflow is refused with the other values that are not finite
        return _SCALES[scale](low, high, points)
