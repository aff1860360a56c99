"""Idle cores help a task with its calls of compiled code. The calls stay the same, and so do the results."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

from basinscope.models.precision import in_float64

Item = TypeVar("Item")
Result = TypeVar("Result")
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


def each(call: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`call` for every item, on other threads too if this one is being helped."""
    if len(items) <= 1:
        return [call(item) for item in items]
    mapping = _map.get()
    return list(mapping(in_float64(call), items))
