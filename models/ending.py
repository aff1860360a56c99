"""Forcing that ends: the time from which a model's formulas stay as they then are.

The final field is that of an instant after the end. So a pulse that lasts `while t <= end` is over in it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.models.checks import finite
from basinscope.models.errors import InputError, in_brief, unknown_name
from basinscope.models.frozen import Frozen, frozen

_JUST_AFTER = 1 + 1e-12  # more than a formula's rounding
_AFTER_ZERO = 1e-100


@dataclass(frozen=True)
class ForcingEnd:
    given: float | Frozen  # a number, or a function of `p`
    is_imposed: bool  # by the user. Otherwise the formulas show it, and come to rest by themselves

    def time(self, p: Mapping[str, Any]) -> jax.Array:
        """Traced: the time of the final field. It is NaN if the forcing has no end at these parameters."""
        end = jnp.asarray(self.given(p) if callable(self.given) else self.given, float).reshape(())
        return jnp.where((end >= 0) & (end < jnp.inf), end * _JUST_AFTER + _AFTER_ZERO, jnp.nan)


def checked_end(imposed: Any, *, shown: Any, params: Mapping[str, Any]) -> ForcingEnd | None:
    """From the argument of `Model`, or else from what the reader of a file has found."""
    end = shown if imposed is None else imposed
    if end is None:
        return None
    if isinstance(end, str):
        raise InputError("forcing_end must be a number or a function of p. Formulas go in a file, or to load_model.")
    given = _frozen(end, params) if callable(end) else finite("forcing_end", end)
    default = np.asarray(given(params) if callable(given) else given)
    if imposed is not None and not (default.size == 1 and 0 <= default.sum() < np.inf):
        raise InputError(f"forcing_end comes to {default}. It must be one finite time, and not negative.")
    return ForcingEnd(given=given, is_imposed=imposed is not None)


def _frozen(end: Callable[..., Any], params: Mapping[str, Any]) -> Frozen:
    try:
        return frozen(end, [], params)
    except KeyError as error:
        raise InputError(f"In forcing_end: {unknown_name('parameter', error.args[0], params)}") from error
    except Exception as error:
        raise InputError(
            f"JAX cannot trace forcing_end ({in_brief(error)}). It is called with the parameters in the dict p."
        ) from error
