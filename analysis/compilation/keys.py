"""Names for compiled code, which change whenever the code could.

A function's name is found without tracing it. Our own source stands for what every function of ours does. That leaves
which function it is, and what it closes over: plain data, systems, and further functions of ours. A function that holds
anything else gets no name. The libraries, the machine and JAX's settings make up the name of the *target*.
"""

import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import os
import platform
import sys
import types
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from basinscope import analysis, models
from basinscope.models.identity.traces import constants_digest
from basinscope.models.primitives import Trace
from basinscope.models.system import System

Device: TypeAlias = Any  # a `jax.Device`, which mypy does not take for a type

DISPATCH_SETTING = "jax_cpu_enable_async_dispatch"

_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "lineax", "optimistix", "numpy")
_OWN_MODULES = (analysis.__name__, models.__name__)
_PROCESSOR_FACTS = ("model name", "flags", "Features", "CPU part")  # lines of /proc/cpuinfo, on x86 and on ARM


class ClosureKey(NamedTuple):
    """What a function is, as far as that can be told without tracing it."""

    digest: str | None  # None if it holds anything but plain data, systems and our own functions
    systems: list[System]  # that it holds, as far as it can be read


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def target(device: Device) -> str:
    """All that decides what XLA makes of a program for this kind of device."""
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items() if may_matter(name))
    backend = digest(device.platform, device.device_kind, device.client.platform_version)
    return digest(_installation(), backend, settings, os.environ.get("XLA_FLAGS"))


def of_function(function: object) -> ClosureKey:
    reader = _ClosureReader()
    try:
        description = reader.described(function)
    except (_Opaque, RecursionError, ValueError):  # the last: a variable of a closure that has no value yet
        return ClosureKey(digest=None, systems=reader.systems)
    return ClosureKey(digest=_SOURCE and digest(_SOURCE, description), systems=reader.systems)


def of_program(text: str, trace: Trace) -> str:
    """What a traced function computes, from its lowered text. That may lack the values of its constants."""
    return digest(text, constants_digest(trace))


def _source_digest() -> str | None:
    """Of all the source that traced code can come from; None if it is not there to be read."""
    paths: list[Path] = []
    for package in (analysis, models):
        paths += sorted(Path(package.__path__[0]).rglob("*.py"))
    if not paths:
        return None
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in paths)).hexdigest()


_SOURCE = _source_digest()  # on import, so that it is of the code that runs even if the files are edited later


def may_matter(setting: str) -> bool:
    return "cache" not in setting and setting not in ("jax_default_device", "jax_platforms", DISPATCH_SETTING)


@functools.cache
def _installation() -> str:
    versions = [importlib.metadata.version(library) for library in _LIBRARIES]
    # Without the processor's features, only this machine is known to run the code.
    processor = _processor_facts() or platform.node()
    return digest(sys.version, versions, platform.machine(), processor)


def _processor_facts() -> list[str]:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return []
    return sorted({line for line in lines if line.startswith(_PROCESSOR_FACTS)})


class _Opaque(Exception):
    """Only tracing can tell what this value does."""


class _ClosureReader:
    """Describes values, and notes the systems that it meets in them."""

    def __init__(self) -> None:
        self.systems: list[System] = []

    def described(self, value: Any) -> object:
        """`value` as nested tuples whose `repr` is the same in every process."""
        if value is None or isinstance(value, bool | int | float | str | bytes | slice | enum.Enum | np.dtype):
            return value
        if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
            return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
        if isinstance(value, System):
            if value not in self.systems:
                self.systems.append(value)
            return _described_system(value)
        if isinstance(value, tuple | list):
            return type(value).__qualname__, self._each(*value)
        if isinstance(value, dict):
            return "dict", self._each(*value.items())
        if isinstance(value, functools.partial):
            return "partial", self._each(value.func, value.args, value.keywords)
        if isinstance(value, types.MethodType):
            return "method", self._each(value.__func__, value.__self__)
        if _is_own_function(value):
            return self._function(value)
        if _is_own_class(value):
            return value.__module__, value.__qualname__
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            return self._each(type(value), *_fields(value).values())
        raise _Opaque

    def _each(self, *values: object) -> tuple[object, ...]:
        return tuple(self.described(value) for value in values)

    def _function(self, function: types.FunctionType) -> object:
        code = function.__code__
        # Two lambdas may share a name and a line, so the places of its instructions are needed to tell which it is.
        which = digest(function.__globals__["__name__"], code.co_qualname, *code.co_positions())
        closed_over = [cell.cell_contents for cell in function.__closure__ or ()]
        return which, self._each(closed_over, function.__defaults__, function.__kwdefaults__)


def _is_own_function(value: object) -> bool:
    return isinstance(value, types.FunctionType) and value.__globals__.get("__name__", "").startswith(_OWN_MODULES)


def _is_own_class(value: object) -> bool:
    """A class that is made inside a function may close over anything, so it does not count."""
    return isinstance(value, type) and value.__module__.startswith(_OWN_MODULES) and "<" not in value.__qualname__


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def _described_system(system: System) -> object:
    """All that traced code may read of a system. That leaves out the defaults, which it takes as arguments."""
    if system.makeup.calls_back:
        raise _Opaque
    facts = _fields(system)
    facts["rhs"] = system.makeup.digest
    facts["period"] = system.makeup.digest
    facts["image"] = system.discrete
    facts["resets"] = len(system.resets)
    facts["delays"] = system.delays and system.delays.states
    facts["theta"] = len(system.theta)
    facts["totals"] = system.totals and (system.totals.laws, system.totals.rate)
    return _ClosureReader().described(facts)
