"""Idle cores help a task with its calls of compiled code. The calls stay the same, and so do the results."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

from basinscope.models.precision import in_float64

Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
_map: ContextVar[Map] = ContextVar("map", default=map)


@contextlib.contextmanager
def helped_by(mapping: Map) -> Iterator[None]:
    """Meanwhile, this thread hands independent calls to `mapping`."""
    token = _map.set(mapping)
    try:
        yield
    finally:
        _map.reset(token)


def each(call: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return list(_map.get()(in_float64(call), items) if len(items) > 1 else map(call, items))
