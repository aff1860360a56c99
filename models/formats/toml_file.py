"""The reader of TOML model files. docs/model-files.md describes them."""

import os
from pathlib import Path

from basinscope.models.compiler import Compiler
from basinscope.models.errors import unknown_name
from basinscope.models.formats.document import Document
from basinscope.models.formats.draft import Draft
from basinscope.models.formats.outline import Outline
from basinscope.models.model import checked_range
from basinscope.models.text import quoted

_SETTINGS = ("name", "citation", "notes", "populations", "angles", "forcing_period")
_TABLES = ("parameters", "definitions", "equations", "box", "start")


def read_toml(path: str | os.PathLike[str]) -> Outline:
    file = Document(path)
    if "model" in file.data and "equations" not in file.data:
        raise file.place("model").error("This is a sweep file, not a model file. Give the model that it names.")
    file.allow("key", _SETTINGS + _TABLES)
    if not file.table("equations"):
        raise file.place("equations").error('There are no equations. Add [equations], then lines such as x = "r*x".')
    draft = Draft(file.place(), file.text("name") or Path(path).stem)
    draft.citation, draft.notes = file.text("citation").strip(), file.text("notes").strip()
    for table in _TABLES:
        file.keep_on_top(_SETTINGS, table, file.table("equations") if table in ("box", "start") else ())
    for name, value in file.table("parameters").items():
        draft.declare("parameter", name, file.place("parameters", name))
        draft.params[name] = file.number(value, "parameters", name)
    for name in file.table("equations"):
        draft.declare("state", name, file.place("equations", name))
        draft.equations[name] = file.formula("equations", name)
    for head in file.table("definitions"):
        formula = file.formula("definitions", head)
        draft.define(head, formula.text, formula.place)
    draft.populations, draft.angles = (_listed(file, key, draft) for key in ("populations", "angles"))
    for table in ("box", "start"):
        for name in file.table(table):
            _refuse_without_equation(file, name, draft, table, name)
    draft.box = {name: read_range(file, name, name in draft.populations) for name in file.table("box")}
    for name, value in file.table("start").items():
        draft.start[name] = file.number(value, "start", name)
        if draft.start[name] < 0 and name in draft.populations:
            raise file.place("start", name).error(f"The population {name!r} cannot start below 0.")
    if "forcing_period" in file.data:
        draft.forcing_period = file.formula("forcing_period")
    compiler = Compiler(list(draft.equations), list(draft.params), draft.definitions)
    return draft.outline(compiler, compiler.program(list(draft.equations.values())))


def read_range(file: Document, state: str, population: bool = False) -> tuple[float, float]:
    sides = file.get("box", state)
    if not isinstance(sides, list) or len(sides) != 2:
        raise file.place("box", state).error(f"The box of {state!r} must be [low, high], not {quoted(sides)}.")
    with file.place("box", state).blamed():
        return checked_range(state, [file.number(side, "box", state) for side in sides], population)


def _listed(file: Document, key: str, draft: Draft) -> list[str]:
    names = file.typed_as(list, 'a list of states, such as ["x", "y"]', key)
    for name in names:
        _refuse_without_equation(file, name, draft, key)
    return list(dict.fromkeys(names))


def _refuse_without_equation(file: Document, name: object, draft: Draft, *keys: str) -> None:
    if not isinstance(name, str) or name not in draft.equations:
        raise file.place(*keys).error(
            f"{quoted(name)} has no equation. Add one under [equations], or correct the name. "
            + unknown_name("state", name, draft.equations).partition(". ")[2]
        )
