"""Finding compiled code again: among what this process holds, or on disk.

Code is kept with the behaviour of the systems that it was compiled for. Whatever its name promises, it is given out
only for systems that behave the same.
"""

import pickle
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from basinscope.analysis.compilation import cache
from basinscope.models.identity.behaviour import Behaviour
from basinscope.models.system import System


@dataclass(frozen=True, eq=False)
class Code:
    compiled: Any
    behaviours: tuple[Behaviour, ...]

    def suits(self, systems: Sequence[System]) -> bool:
        if len(systems) != len(self.behaviours):
            return False
        return all(system.observer.shows(behaviour) for system, behaviour in zip(systems, self.behaviours))


# By program and by shortcut. The kernels hold the code, so it is freed with the last of them.
_in_use: weakref.WeakValueDictionary[str, Code] = weakref.WeakValueDictionary()


def find(program: str, device: Any, systems: Sequence[System]) -> Code | None:
    code = _in_use.get(program) or _load(program, device)
    if code is None or not code.suits(systems):
        return None
    _in_use[program] = code
    return code


def find_by_shortcut(shortcut: str, device: Any, systems: Sequence[System]) -> Code | None:
    if (code := _in_use.get(shortcut)) and code.suits(systems):
        return code
    if (program := cache.read(shortcut)) and (code := find(program.decode(), device, systems)):
        _in_use[shortcut] = code
        return code
    return None


def keep(program: str, code: Code, uses_lapack: bool) -> None:
    _in_use[program] = code
    if cache.folder() is None:
        return
    try:
        content = pickle.dumps((serialize_executable.serialize(code.compiled), code.behaviours, uses_lapack))
    except Exception:  # not every backend can, and each says so in its own way
        return
    cache.write(program, content)


def keep_shortcut(shortcut: str, program: str, code: Code) -> None:
    _in_use[shortcut] = code
    cache.write(shortcut, program.encode())


def _load(program: str, device: Any) -> Code | None:
    if (content := cache.read(program)) is None:
        return None
    try:
        (serialised, inputs, outputs), behaviours, uses_lapack = pickle.loads(content)
        if uses_lapack:  # JAX finds LAPACK's routines only when it first lowers a call to one
            jax.jit(jax.lax.linalg.lu).lower(np.eye(2))
        compiled = serialize_executable.deserialize_and_load(serialised, inputs, outputs, device.client, [device])
    except Exception:  # whatever is wrong with the entry, compiling replaces it
        return None
    return Code(compiled=compiled, behaviours=behaviours)
