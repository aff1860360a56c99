"""The reader of TOML model files. docs/model-files.md describes them."""

import os
from pathlib import Path

from basinscope.models.checks import checked_range
from basinscope.models.compiler import Compiler
from basinscope.models.errors import unknown_name
from basinscope.models.formats.document import Document
from basinscope.models.formats.draft import Draft, ResetDraft
from basinscope.models.formats.outline import Outline
from basinscope.models.resets import RESET_KEYS, check_timing
from basinscope.models.text import quoted

_SETTINGS = ("name", "citation", "notes", "populations", "angles", "forcing_period", "forcing_end", "stratonovich")
_TABLES = ("parameters", "definitions", "equations", "map", "noise", "box", "start")
_BY_STATE = ("noise", "box", "start")


def read_toml(path: str | os.PathLike[str]) -> Outline:
    file = Document(path)
    motion = "map" if "map" in file.data else "equations"
    if "model" in file.data and motion not in file.data:
        raise file.place("model").error("This is a sweep file, not a model file. Give the model that it names.")
    file.allow("key", (*_SETTINGS, *_TABLES, "resets"))
    if "map" in file.data and "equations" in file.data:
        raise file.place("map").error("A model has either [equations] or [map]. Keep one of them.")
    if not file.table(motion):
        raise file.place(motion).error(f'There are no equations. Add [{motion}], then lines such as x = "r*x".')
    draft = Draft(file.place(), file.text("name") or Path(path).stem)
    draft.citation, draft.notes = file.text("citation").strip(), file.text("notes").strip()
    for table in _TABLES:
        file.keep_on_top(_SETTINGS, table, own=file.table(motion) if table in _BY_STATE else ())
    for name, value in file.table("parameters").items():
        draft.declare("parameter", name, file.place("parameters", name))
        draft.params[name] = file.number(value, "parameters", name)
    draft.discrete = motion == "map"
    for name in file.table(motion):
        draft.declare("state", name, file.place(motion, name))
        draft.equations[name] = file.formula(motion, name)
    for head in file.table("definitions"):
        formula = file.formula("definitions", head)
        draft.define(head, formula.text, formula.place)
    draft.populations, draft.angles = (_listed(file, key, draft) for key in ("populations", "angles"))
    for table in _BY_STATE:
        for name in file.table(table):
            _refuse_without_equation(file, name, draft, table, name)
    draft.box = {name: read_range(file, name, name in draft.populations) for name in file.table("box")}
    for name, value in file.table("start").items():
        draft.start[name] = file.number(value, "start", name)
        if draft.start[name] < 0 and name in draft.populations:
            raise file.place("start", name).error(f"The population {name!r} cannot start below 0.")
    if "forcing_period" in file.data:
        draft.forcing_period = file.formula("forcing_period")
    if "forcing_end" in file.data:
        draft.forcing_end = file.formula("forcing_end")
    draft.noise = {name: file.formula("noise", name) for name in file.table("noise")}
    draft.stratonovich = file.typed_as(bool, "true or false", "stratonovich")
    listed = file.typed_as(list, "a list of tables: begin each with the line [[resets]]", "resets")
    draft.resets = [_read_reset(file, draft, "resets", str(number)) for number in range(len(listed))]
    compiler = Compiler(list(draft.equations), list(draft.params), draft.definitions, defaults=draft.params)
    outline = draft.outline(compiler, compiler.program(list(draft.equations.values())))
    for name, strength in outline.noise.items():
        if strength.reads("past"):
            raise file.place("noise", name).error("Noise cannot have a delay. Use the present values of the states.")
    outline.resets = [reset.compiled(compiler, draft.params) for reset in draft.resets]
    return outline


def _read_reset(file: Document, draft: Draft, *keys: str) -> ResetDraft:
    entry = file.get(*keys)
    if not isinstance(entry, dict):
        raise file.place(*keys).error("Each reset is a table: begin it with the line [[resets]].")
    if draft.discrete:
        raise file.place(*keys).error("A map takes no resets. Write the change into the map, with if(condition, a, b).")
    file.keep_on_top(_SETTINGS, *keys)
    file.allow("key", RESET_KEYS, *keys)
    with file.place(*keys).blamed():
        check_timing(when="when" in entry, every="every" in entry, at="at" in entry)
    if not isinstance(entry.get("set"), dict) or not entry["set"]:
        raise file.place(*keys, "set").error('Say what the reset changes, as in set = { v = "c", u = "u + d" }.')
    for name in entry["set"]:
        _refuse_without_equation(file, name, draft, *keys, "set", name)
    times = entry.get("at")
    if times == []:
        raise file.place(*keys, "at").error("'at' is empty. List the times, as in at = [10, 20].")
    places = [("at", str(number)) for number in range(len(times))] if isinstance(times, list) else [("at",)]
    return ResetDraft(
        values={name: file.formula(*keys, "set", name) for name in entry["set"]},
        when=file.formula(*keys, "when") if "when" in entry else None,
        every=file.formula(*keys, "every") if "every" in entry else None,
        at=[file.formula(*keys, *place) for place in places if "at" in entry],
    )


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
            f"{quoted(name)} has no equation. Add one under [{'map' if draft.discrete else 'equations'}], or "
            "correct the name. " + unknown_name("state", name, draft.equations).partition(". ")[2]
        )
