"""A digest of a Python function that JAX cannot look into: its code, and the values that the code reads.

Pickle already walks any object, so it is lent a rule for functions, classes and modules, which it would only name.
The digest is the same in every process of one Python release, wherever the source lies.
"""

import functools
import hashlib
import inspect
import io
import pickle
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from basinscope.models.packing import is_installed

_METHODS = (types.FunctionType, staticmethod, classmethod, property)
_WRAPPERS = (type(jax.jit(abs)), type(functools.cache(abs)))  # they compute what their function does


def code_digest(function: Any) -> str | None:
    """None if the function holds something that pickle cannot read, such as an open file."""
    stream = io.BytesIO()
    try:
        _Describer(stream).dump(function)
    except Exception:  # an object's own __reduce__ may raise anything
        return None
    return hashlib.sha256(stream.getvalue()).hexdigest()


class _Describer(pickle.Pickler):
    """Writes a description, which is not meant to be loaded."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream, protocol=4)
        self.fast = True  # or else the bytes would depend on which equal strings are one object
        self._met: list[Any] = []

    def persistent_id(self, value: Any) -> Any:
        """The order of a set differs between processes, and pickle offers no other place to change it."""
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        return None

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, jax.Array):
            return tuple, ([np.asarray(value)],)
        if isinstance(value, types.ModuleType):
            return str, (value.__name__,)
        if isinstance(value, types.CodeType):
            return tuple, ([value.co_code, value.co_consts, value.co_names, value.co_varnames],)
        if isinstance(value, staticmethod | classmethod):
            return tuple, ([value.__func__],)
        if isinstance(value, property):
            return tuple, ([value.fget],)
        if isinstance(value, type | types.FunctionType) and not _is_known_by_name(value):
            return tuple, (self._parts_of(value),)
        if isinstance(value, _WRAPPERS) and not _is_known_by_name(value):
            return tuple, ([inspect.unwrap(value, stop=lambda inner: not isinstance(inner, _WRAPPERS))],)
        return NotImplemented

    def _parts_of(self, value: Any) -> list[Any]:
        if value in self._met:  # it may refer to itself
            return [self._met.index(value)]
        self._met.append(value)
        if isinstance(value, type):
            own = {name: member for name, member in vars(value).items() if _is_written_by_hand(name, member)}
            return [value.__bases__, own]
        names = sorted(set(_names_in(value.__code__)))
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        read = [value.__globals__[name] for name in names if name in value.__globals__]
        modules = [item for item in (*enclosed, *read) if isinstance(item, types.ModuleType) and _is_users(item)]
        in_modules = [vars(module)[name] for module in modules for name in names if name in vars(module)]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, enclosed, read, in_modules]


def _is_known_by_name(value: Any) -> bool:
    """Whether a function or class belongs to an installed library, and is not one that the library made on request."""
    module = sys.modules.get(getattr(value, "__module__", ""))
    if module is None or _is_users(module):
        return False
    found: Any = module
    for name in getattr(value, "__qualname__", "").split("."):
        found = getattr(found, name, None)
    return found is value


def _is_users(module: types.ModuleType) -> bool:
    path = vars(module).get("__file__")
    if path is None:
        return module.__name__ == "__main__"
    return not is_installed(path) and module.__name__.partition(".")[0] != "basinscope"


def _is_written_by_hand(name: str, member: Any) -> bool:
    """Python adds members of its own to a class, with names that begin with an underscore."""
    if isinstance(member, _METHODS):
        return True
    return not name.startswith(("__", "_abc_")) and not hasattr(type(member), "__get__")


def _names_in(code: types.CodeType) -> Iterator[str]:
    """The global variables and attributes that the code names, in its inner functions too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)
