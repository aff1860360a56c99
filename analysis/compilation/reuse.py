"""Finding compiled code again: among what this process holds, or on disk.

Code is kept under the name of its program. On disk, the entry of a shortcut holds only that name.

Code is kept with the behaviour of the systems that it was compiled for. Whatever its name promises, it is given out
only for systems that behave the same. A name stands for all devices of one kind: each loads its own copy.
"""

import dataclasses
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
from basinscope.analysis.compilation.moving import loaded_on
from basinscope.models.identity.behaviour import Behaviour
from basinscope.models.system import System


@dataclass(frozen=True, eq=False)
class Executable:
    compiled: Compiled
    behaviours: tuple[Behaviour, ...]
    entry: bytes | None = None  # its `_CodeOnDisk`, if other devices may need it and there is no disk

    def suits(self, systems: Sequence[System]) -> bool:
        if len(systems) != len(self.behaviours):
            return False
        return all(system.observer.shows(behaviour) for system, behaviour in zip(systems, self.behaviours))


class _CodeOnDisk(NamedTuple):
    """It is pickled as a plain tuple, so the order of the fields is the format of an entry."""

    serialised: tuple[Any, ...]  # as JAX gives it: the executable, and the structures of its arguments and results
    behaviours: tuple[Behaviour, ...]
    uses_lapack: bool
    device_id: int


# By program and by shortcut. The kernels hold the code, so it is freed with the last of them.
_in_use: weakref.WeakValueDictionary[tuple[str, Device], Executable] = weakref.WeakValueDictionary()


def find(program: str, device: Device, systems: Sequence[System]) -> Executable | None:
    code = _in_use.get((program, device)) or _load(program, device)
    if code is None or not code.suits(systems):
        return None
    _in_use[program, device] = code
    return code


def find_by_shortcut(shortcut: str, device: Device, systems: Sequence[System]) -> Executable | None:
    code = _in_use.get((shortcut, device))
    if code is not None and code.suits(systems):
        return code
    program = cache.read(shortcut)
    if not program:
        return None
    code = find(program.decode(), device, systems)
    if code is not None:
        _in_use[shortcut, device] = code
    return code


def is_serialised_for(device: Device) -> bool:
    """Whether code that is kept gets an entry: for the disk, or for other devices."""
    return cache.folder() is not None or len(_like(device)) > 1


def keep(program: str, device: Device, code: Executable, *, uses_lapack: bool) -> Executable:
    """The code as it is kept."""
    has_disk = cache.folder() is not None
    if is_serialised_for(device):
        entry = _entry(code, device, uses_lapack=uses_lapack)
        if entry is not None:
            cache.write(program, entry)
        if not has_disk:
            code = dataclasses.replace(code, entry=entry)
    _in_use[program, device] = code
    return code


def keep_shortcut(shortcut: str, program: str, device: Device, code: Executable) -> None:
    _in_use[shortcut, device] = code
    cache.write(shortcut, program.encode())


def _like(device: Device) -> list[Device]:
    """The devices of its platform, itself among them."""
    return list(device.client.local_devices())


def _entry(code: Executable, device: Device, *, uses_lapack: bool) -> bytes | None:
    try:
        entry = _CodeOnDisk(
            serialised=serialize_executable.serialize(code.compiled),
            behaviours=code.behaviours,
            uses_lapack=uses_lapack,
            device_id=device.id,
        )
        return pickle.dumps(tuple(entry))
    except Exception:  # not every backend can, and each says so in its own way
        return None


def _load(program: str, device: Device) -> Executable | None:
    held = (_in_use.get((program, other)) for other in _like(device))
    content = next((code.entry for code in held if code and code.entry), None) or cache.read(program)
    if content is None:
        return None
    try:
        entry = _CodeOnDisk(*pickle.loads(content))
        if entry.uses_lapack:  # JAX finds LAPACK's routines only when it first lowers a call to one
            jax.jit(jax.lax.linalg.lu).lower(np.eye(2))
        if entry.device_id != device.id:
            return Executable(compiled=loaded_on(device, entry.serialised), behaviours=entry.behaviours)
        executable, arguments, results = entry.serialised
        compiled = serialize_executable.deserialize_and_load(
            executable, in_tree=arguments, out_tree=results, backend=device.client, execution_devices=[device]
        )
    except Exception:  # whatever is wrong with the entry, compiling replaces it
        return None
    return Executable(compiled=compiled, behaviours=entry.behaviours)
