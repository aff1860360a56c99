"""Names for compiled code, which change whenever the code could.

A function's name is found without tracing it: from our source, the libraries, the machine and what it closes over.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import os
import platform
import sys
import types
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from basinscope import analysis, models
from basinscope.models.identity.traces import constants_digest
from basinscope.models.system import System

_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "lineax", "optimistix", "numpy")
_OWN_MODULES = (analysis.__name__, models.__name__)


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _source() -> str | None:
    paths = [path for package in (analysis, models) for path in sorted(Path(package.__path__[0]).rglob("*.py"))]
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in paths)).hexdigest() if paths else None


_SOURCE = _source()  # on import, so that it is of the code that runs even if the files are edited later


class _Opaque(Exception):
    """Only tracing can tell what this value does."""


_UNKNOWN = (_Opaque, RecursionError, ValueError)  # the last: a variable of a closure that has no value yet


def target(device: Any) -> str:
    """All that decides what XLA makes of a program for this device."""
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items() if _may_matter(name))
    backend = device.platform, device.id, device.device_kind, device.client.platform_version
    return digest(_installation(), backend, settings, os.environ.get("XLA_FLAGS"))


def of_function(function: Any) -> str | None:
    """What `function` computes; None if it holds anything but plain data, models and our own functions."""
    try:
        return _SOURCE and digest(_SOURCE, _described(function, []))
    except _UNKNOWN:
        return None


def systems_in(function: Any) -> list[System]:
    """The systems that `function` holds, as far as it can be read."""
    systems: list[System] = []
    with contextlib.suppress(*_UNKNOWN):
        _described(function, systems)
    return systems


def of_program(text: str, trace: Any) -> str:
    """What a traced function computes, from its lowered text. That may lack the values of its constants."""
    return digest(text, constants_digest(trace))


def _may_matter(setting: str) -> bool:
    return "cache" not in setting and setting != "jax_default_device"


@functools.cache
def _installation() -> tuple[Any, ...]:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    processor = sorted({line for line in lines if line.startswith(("model name", "flags", "Features", "CPU part"))})
    versions = [importlib.metadata.version(library) for library in _LIBRARIES]
    # Without the processor's features, only this machine is known to run the code.
    return sys.version, versions, platform.machine(), processor or platform.node()


def _described(value: Any, systems: list[System]) -> Any:
    """`value` as nested tuples whose `repr` is the same in every process. The systems in it are added to the list."""

    def each(items: Iterable[Any]) -> tuple[Any, ...]:
        return tuple(_described(item, systems) for item in items)

    if value is None or isinstance(value, bool | int | float | str | bytes | slice | enum.Enum | np.dtype):
        return value
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, System):
        if value not in systems:
            systems.append(value)
        return _described_system(value)
    if isinstance(value, tuple | list):
        return type(value).__qualname__, each(value)
    if isinstance(value, dict):
        return "dict", each(value.items())
    if isinstance(value, functools.partial):
        return "partial", each([value.func, value.args, value.keywords])
    if isinstance(value, types.MethodType):
        return "method", each([value.__func__, value.__self__])
    if isinstance(value, types.FunctionType) and value.__globals__.get("__name__", "").startswith(_OWN_MODULES):
        code = value.__code__
        place = value.__globals__["__name__"], code.co_qualname, *code.co_positions()
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return digest(place), each([cells, value.__defaults__, value.__kwdefaults__])
    if isinstance(value, type) and value.__module__.startswith(_OWN_MODULES) and "<" not in value.__qualname__:
        return value.__module__, value.__qualname__
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return each([type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))])
    raise _Opaque


def _described_system(system: System) -> Any:
    """All that traced code may read of a system. That leaves out the defaults, which it takes as arguments."""
    if system.makeup.calls_back:
        raise _Opaque
    facts = {field.name: getattr(system, field.name) for field in dataclasses.fields(system)}
    facts["rhs"] = facts["period"] = system.makeup.digest
    facts["theta"] = len(system.theta)
    facts["totals"] = system.totals and (system.totals.laws, system.totals.rate)
    return _described(facts, [])
