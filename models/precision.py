"""Float64 inside basinscope's calls, whatever the process has chosen for JAX."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from basinscope.models.forking import refuse_if_forked

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def in_float64(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`function` with JAX in float64. The choice holds for one thread, so what another thread runs needs it too.

    Every call that uses JAX passes through here, so this is also where one in a forked process is refused.
    """

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        refuse_if_forked()
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped
