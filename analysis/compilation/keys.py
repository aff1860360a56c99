"""Names for compiled code, which change whenever the code could.

A function's name is found without tracing it: from our source, the libraries, the machine and what it closes over.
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
from typing import Any

import jax
import numpy as np

from basinscope import analysis, models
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


def target(device: Any) -> str:
    """All that decides what XLA makes of a program for this device."""
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items() if _may_matter(name))
    backend = device.platform, device.id, device.device_kind, device.client.platform_version
    return digest(_installation(), backend, settings, os.environ.get("XLA_FLAGS"))


def of_function(function: Any) -> str | None:
    """What `function` computes; None if it holds anything but plain data, models and our own functions."""
    try:
        return _SOURCE and digest(_SOURCE, _described(function))
    except (_Opaque, RecursionError, TypeError, ValueError, NotImplementedError):  # the last three: no derivative
        return None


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


def _described(value: Any) -> Any:
    """`value` as nested tuples whose `repr` is the same in every process."""
    if value is None or isinstance(value, bool | int | float | str | bytes | slice | enum.Enum | np.dtype):
        return value
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, System):
        return _described_system(value)
    if isinstance(value, tuple | list):
        return type(value).__qualname__, *map(_described, value)
    if isinstance(value, dict):
        return "dict", *map(_described, value.items())
    if isinstance(value, functools.partial):
        return "partial", *map(_described, (value.func, value.args, value.keywords))
    if isinstance(value, types.MethodType):
        return "method", _described(value.__func__), _described(value.__self__)
    if isinstance(value, types.FunctionType) and value.__globals__.get("__name__", "").startswith(_OWN_MODULES):
        code, cells = value.__code__, [cell.cell_contents for cell in value.__closure__ or ()]
        place = value.__globals__["__name__"], code.co_qualname, *code.co_positions()
        return digest(place), _described([cells, value.__defaults__, value.__kwdefaults__])
    if isinstance(value, type) and value.__module__.startswith(_OWN_MODULES) and "<" not in value.__qualname__:
        return value.__module__, value.__qualname__
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _described([type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))])
    raise _Opaque


@functools.lru_cache(maxsize=64)
def _described_system(system: System) -> str:
    """A model's fingerprint is not enough here: equal rates may have been given different rules for derivatives."""

    def field(t: jax.Array, y: jax.Array, theta: jax.Array) -> Any:
        return jax.jvp(system.rhs, (t, y, theta), (t, y, theta)), system.period(theta)

    traced = jax.jit(field, keep_unused=True).trace(np.zeros(()), system.low, system.theta)
    rest = [getattr(system, f.name) for f in dataclasses.fields(system) if f.name not in ("rhs", "period")]
    constants = [np.asarray(constant) for constant in traced.jaxpr.consts]
    return digest(traced.lower(lowering_platforms=("cpu",)).as_text(), _described([constants, rest]))
