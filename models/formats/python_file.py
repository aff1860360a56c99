"""A model from a Python file. Unlike the other formats, such a file is a program, and is run."""

import sys
import traceback
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle

from basinscope.models.errors import InputError, unknown_name
from basinscope.models.model import Model
from basinscope.models.text import Place, read_text

_MODULE = "_basinscope_model_file"


class _Carried:
    """A function that pickles by value, since no other process could import it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __getstate__(self) -> bytes:
        return bytes(cloudpickle.dumps(self.function))

    def __setstate__(self, state: bytes) -> None:
        self.function = cloudpickle.loads(state)


def read_python(path: str, name: str = "") -> dict[str, Any]:
    """The arguments of the file's `Model` called `name`; without a name, of its only one, or of `model`."""
    models = {key: value for key, value in _run(path).items() if isinstance(value, Model)}
    if not models:
        raise Place(path).error("The file defines no Model. Add model = basinscope.Model(field, states=..., ...).")
    if name and name not in models:
        raise Place(path).error(unknown_name("model", name, models))
    if not name and "model" not in models and len(set(map(id, models.values()))) > 1:
        raise Place(path).error(f"The file defines {', '.join(models)}. Choose one, as in {path}:{min(models)}.")
    arguments = models.get(name or "model", models[min(models)])._arguments()
    return {key: _Carried(value) if callable(value) else value for key, value in arguments.items()}


def _run(path: str) -> dict[str, Any]:
    """The names that a file defines. As for a script, it may import its neighbours."""
    source, full = read_text(path), Path(path).expanduser().resolve()
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)  # dataclasses look their module up
    module.__file__ = str(full)
    sys.path.insert(0, str(full.parent))
    try:
        exec(compile(source, str(full), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise _located(error, path, str(full)) from error
    finally:
        sys.modules.pop(_MODULE, None)
        if str(full.parent) in sys.path:
            sys.path.remove(str(full.parent))
    return vars(module)


def _located(error: BaseException, path: str, full: str) -> InputError:
    if isinstance(error, SyntaxError) and error.filename == full:
        return Place(path, error.lineno).error(f"This is not valid Python: {error.msg}.")
    # The cause comes last: a field that cannot be traced is at fault, not the line that wraps it in a Model.
    traces = (error.__traceback__, error.__cause__ and error.__cause__.__traceback__)
    lines = [line for tb in traces if tb for frame, line in traceback.walk_tb(tb) if frame.f_code.co_filename == full]
    cause = error if isinstance(error, InputError) else f"Running the file raised {type(error).__name__}: {error}"
    return Place(path, lines[-1] if lines else None).error(cause)
