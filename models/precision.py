"""JAX's settings inside basinscope's calls: float64, whatever the process has chosen, and the CPU for small work."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from basinscope.models.forking import refuse_if_forked

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_settings: Any = jax.config  # its attributes are made at run time


def in_float64(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`function` with JAX in float64. The choice holds for one thread, so what another thread runs needs it too.

    Every call that uses JAX passes through here. So this is also where one in a forked process is refused, and where
    the CPU becomes the default device, unless another was chosen: only wide calls of the loops repay a GPU.
    """

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        refuse_if_forked()
        with jax.enable_x64(True), jax.default_device(_settings.jax_default_device or host_device()):
            return function(*args, **kwargs)

    return wrapped


def host_device() -> jax.Device:
    """The CPU; or the default device, if JAX has been told to do without the CPU."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]
