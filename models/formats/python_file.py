"""A model from a Python file. Unlike the other formats, such a file is a program, and is run."""

import contextlib
import importlib
import sys
import traceback
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from basinscope.models.errors import InputError, unknown_name
from basinscope.models.model import Model
from basinscope.models.packing import is_installed
from basinscope.models.precision import in_float64
from basinscope.models.text import Place, read_text

_MODULE = "_basinscope_model_file"


@in_float64
def read_python(path: str, name: str = "") -> dict[str, Any]:
    """The arguments of the file's `Model` called `name`; without a name, of its only one, or of `model`."""
    models = {key: value for key, value in _run(path).items() if isinstance(value, Model)}
    if not models:
        raise Place(path).error("The file defines no Model. Add model = basinscope.Model(field, states=..., ...).")
    if name and name not in models:
        raise Place(path).error(unknown_name("model", name, models))
    if not name and "model" not in models and len(set(map(id, models.values()))) > 1:
        raise Place(path).error(f"The file defines {', '.join(models)}. Choose one, as in {path}:{min(models)}.")
    return models.get(name or "model", models[min(models)])._arguments()


def _run(path: str) -> dict[str, Any]:
    """The names that a file defines. As for a script, it may import its neighbours."""
    source, full = read_text(path), Path(path).expanduser().resolve()
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)  # dataclasses look their module up
    module.__file__ = str(full)
    try:
        with _own_imports(full.parent):
            exec(compile(source, str(full), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise _located(error, path, str(full)) from error
    finally:
        sys.modules.pop(_MODULE, None)
    return vars(module)


@contextlib.contextmanager
def _own_imports(folder: Path) -> Iterator[None]:
    """Let a file import its neighbours, and not their namesakes from elsewhere. Afterwards they are forgotten."""
    path, writes_none = list(sys.path), sys.dont_write_bytecode
    namesakes = {top for top in _loaded() if _is_shadowed(top, folder)}
    hidden = _forget(namesakes)
    before = _loaded()
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = True  # a cached neighbour would hide an edit made within the same second
    importlib.invalidate_caches()
    try:
        yield
    finally:
        added = {folder, *(Path(entry).resolve() for entry in sys.path if entry not in path)}
        _forget({top for top in _loaded() - before if _homes(top) & added})
        _forget(namesakes)
        sys.modules.update(hidden)
        sys.path[:], sys.dont_write_bytecode = path, writes_none


def _loaded() -> set[str]:
    """The top-level modules and packages that are imported."""
    return {name for name in list(sys.modules) if "." not in name} - {"basinscope", "__main__", _MODULE}


def _homes(top: str) -> set[Path]:
    """The folders from which a module or package of the user's own was imported. An installed one has none."""
    about = getattr(sys.modules[top], "__dict__", {})
    places = map(str, about.get("__path__") or [about.get("__file__") or ""])
    return {Path(place).parent.resolve() for place in places if place and not is_installed(place)}


def _is_shadowed(top: str, folder: Path) -> bool:
    beside = (folder / f"{top}.py").is_file() or any((folder / top).glob("*.py"))
    return beside and bool(homes := _homes(top)) and folder not in homes


def _forget(tops: set[str]) -> dict[str, types.ModuleType]:
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in tops}


def _located(error: BaseException, path: str, full: str) -> InputError:
    if isinstance(error, SyntaxError) and error.filename == full:
        return Place(path, error.lineno).error(f"This is not valid Python: {error.msg}.")
    # The cause comes last: a field that cannot be traced is at fault, not the line that wraps it in a Model.
    traces = (error.__traceback__, error.__cause__ and error.__cause__.__traceback__)
    lines = [line for tb in traces if tb for frame, line in traceback.walk_tb(tb) if frame.f_code.co_filename == full]
    cause = error if isinstance(error, InputError) else f"Running the file raised {type(error).__name__}: {error}"
    return Place(path, lines[-1] if lines else None).error(cause)
