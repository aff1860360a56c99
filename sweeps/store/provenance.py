"""What a store notes of its model's field and default starts, and whether a model fits those notes.

The stores of release 0.1.0 have only the fingerprint, and a digest says nothing under another release of JAX.
`running.spot_check` makes up for both.
"""

import sys
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from basinscope.models import entries
from basinscope.models.identity.behaviour import Behaviour, Region
from basinscope.models.model import Model
from basinscope.models.system import free_system_of, system_of
from basinscope.sweeps.planning.plan import Plan

_ROUNDING = 1e-13  # of a mean of starts


def field_notes(model: Model) -> dict[str, Any]:
    """Entries for the attribute `model`. JSON has no NaN, so None stands for it."""
    behaviour = free_system_of(model).observer.own
    observed = {"rates": behaviour.rates, "slopes": behaviour.slopes, "periods": behaviour.periods}
    return {
        "fingerprint": system_of(model).fingerprint,
        "digest": model._digest,
        "digest_under": _releases(model),
        "behaviour": {name: np.ma.masked_invalid(values).tolist() for name, values in observed.items()},
    }


def _releases(model: Model) -> str:
    """Those on which a digest depends. That of a callback is made from Python's bytecode."""
    if model._makeup.calls_back:
        return f"JAX {jax.__version__}, Python {sys.version_info.major}.{sys.version_info.minor}"
    return f"JAX {jax.__version__}"


def has_comparable_digest(model: Model, info: Mapping[str, Any]) -> bool:
    return bool(info.get("digest_under") == _releases(model))


def has_field_of(model: Model, info: Mapping[str, Any]) -> bool:
    """Whether the attribute `model` of a dataset describes this model's field. Its box and defaults may differ."""
    if info["fingerprint"] != system_of(model).fingerprint:
        return False
    if has_comparable_digest(model, info) and info["digest"] != model._digest:
        return False
    return "behaviour" not in info or free_system_of(model).observer.shows(_noted_behaviour(info))


def _noted_behaviour(info: Mapping[str, Any]) -> Behaviour:
    low, high = np.array([info["box"][state] for state in info["states"]], float).T
    region = Region(low=low, high=high, theta=entries.flat(info["params"]))
    noted = {name: np.array(values, float) for name, values in info["behaviour"].items()}
    return Behaviour(region=region, rates=noted["rates"], slopes=noted["slopes"], periods=noted["periods"])


def start_notes(plan: Plan) -> dict[str, list[float]]:
    """The attribute `default_initial`."""
    return {state: [mean.value, mean.size] for state, mean in plan.default_starts.items()}


def states_started_elsewhere(plan: Plan, notes: Mapping[str, list[float]]) -> list[str]:
    """The states whose default start is not the one in the attribute `default_initial`."""
    return [
        state
        for state, mean in plan.default_starts.items()
        if state in notes and not np.allclose(notes[state], mean, rtol=0, atol=_ROUNDING * mean.size)
    ]
