"""Asking XLA to make one kernel of a function on a CPU, where it would dispatch each small operation alone."""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata


def kept_whole(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`. XLA aborts if it finds an argument unused."""
    return set_xla_metadata(jax.jit(function)(*args), xla_cpu_small_call="true", inlineable="false")
