"""Saying so when a call leaves a model's noise out."""

import functools
import logging
from collections.abc import Callable
from contextvars import ContextVar
from typing import ParamSpec

import xarray as xr

from basinscope.sweeps.layout import DRIFT_ONLY

_log = logging.getLogger("basinscope")
_is_said = ContextVar("is_said", default=False)  # one call may make others

_Arguments = ParamSpec("_Arguments")


def on_the_drift(call: Callable[_Arguments, xr.Dataset]) -> Callable[_Arguments, xr.Dataset]:
    """For a call whose first argument is the model. If that has noise, the log and the dataset tell."""

    @functools.wraps(call)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> xr.Dataset:
        model = args[0] if args else kwargs.get("model")
        if getattr(model, "_noise", None) is None:
            return call(*args, **kwargs)
        if not _is_said.get():
            _log.warning(
                "%s works on the drift, and leaves out the noise. For that, use first_passage, occupancy or simulate.",
                call.__name__,
            )
        token = _is_said.set(True)
        try:
            ds = call(*args, **kwargs)
        finally:
            _is_said.reset(token)
        ds.attrs["noise"] = DRIFT_ONLY
        return ds

    return wrapped
