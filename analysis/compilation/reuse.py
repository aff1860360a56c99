"""Finding compiled code again: among what this process holds, or on disk.

Code is kept under the name of its program. On disk, the entry of a shortcut holds only that name.

Code is kept with the behaviour of the systems that it was compiled for. Whatever its name promises, it is given out
only for systems that behave the same.
"""

import pickle
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

from basinscope.analysis.compilation import cache
from basinscope.analysis.compilation.keys import Device
from basinscope.models.identity.behaviour import Behaviour
from basinscope.models.system import System


@dataclass(frozen=True, eq=False)
class Executable:
    compiled: Compiled
    behaviours: tuple[Behaviour, ...]

    def suits(self, systems: Sequence[System]) -> bool:
        if len(systems) != len(self.behaviours):
            return False
        return all(system.observer.shows(behaviour) for system, behaviour in zip(systems, self.behaviours))


class _CodeOnDisk(NamedTuple):
    """It is pickled as a plain tuple, so the order of the fields is the format of an entry."""

    serialised: tuple[Any, ...]  # as JAX gives it: the executable, and the structures of its arguments and results
    behaviours: tuple[Behaviour, ...]
    uses_lapack: bool


# By program and by shortcut. The kernels hold the code, so it is freed with the last of them.
_in_use: weakref.WeakValueDictionary[str, Executable] = weakref.WeakValueDictionary()


def find(program: str, device: Device, systems: Sequence[System]) -> Executable | None:
    code = _in_use.get(program) or _load(program, device)
    if code is None or not code.suits(systems):
        return None
    _in_use[program] = code
    return code


def find_by_shortcut(shortcut: str, device: Device, systems: Sequence[System]) -> Executable | None:
    code = _in_use.get(shortcut)
    if code is not None and code.suits(systems):
        return code
    program = cache.read(shortcut)
    if not program:
        return None
    code = find(program.decode(), device, systems)
    if code is not None:
        _in_use[shortcut] = code
    return code


def keep(program: str, code: Executable, *, uses_lapack: bool) -> None:
    _in_use[program] = code
    if cache.folder() is None:
        return
    try:
        serialised = serialize_executable.serialize(code.compiled)
        entry = _CodeOnDisk(serialised=serialised, behaviours=code.behaviours, uses_lapack=uses_lapack)
        content = pickle.dumps(tuple(entry))
    except Exception:  # not every backend can, and each says so in its own way
        return
    cache.write(program, content)


def keep_shortcut(shortcut: str, program: str, code: Executable) -> None:
    _in_use[shortcut] = code
    cache.write(shortcut, program.encode())


def _load(program: str, device: Device) -> Executable | None:
    content = cache.read(program)
    if content is None:
        return None
    try:
        entry = _CodeOnDisk(*pickle.loads(content))
        if entry.uses_lapack:  # JAX finds LAPACK's routines only when it first lowers a call to one
            jax.jit(jax.lax.linalg.lu).lower(np.eye(2))
        executable, arguments, results = entry.serialised
        compiled = serialize_executable.deserialize_and_load(
            executable, in_tree=arguments, out_tree=results, backend=device.client, execution_devices=[device]
        )
    except Exception:  # whatever is wrong with the entry, compiling replaces it
        return None
    return Executable(compiled=compiled, behaviours=entry.behaviours)
