"""Idle cores help a task with its calls of compiled code, and its work on large arrays. No result changes."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from basinscope.analysis.rows import concatenate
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
    errors = np.geterr()  # each thread has its own settings

    @in_float64
    def as_here(item: Item) -> Result:
        with np.errstate(**errors):
            return call(item)

    return list(mapping(as_here, items))


def in_parts(call: Callable[[slice], Result], *, rows: int, at_once: int) -> Result:
    """What `call` gives for one or more rows, put together from parts of so many."""
    parts = [slice(first, first + at_once) for first in range(0, rows, at_once)]
    return concatenate(each(call, parts))
