"""What a store says about its sweep, and how two sweeps differ."""

import dataclasses
import functools
import hashlib
import importlib.metadata
from typing import Any

import jax
import numpy as np

from basinscope.models import entries
from basinscope.models.identity.traces import makeup_of
from basinscope.models.precision import in_float64
from basinscope.sweeps.layout import DRIFT_ONLY, FORMAT_VERSION
from basinscope.sweeps.planning.plan import Plan
from basinscope.sweeps.store.provenance import field_notes, has_field_of, start_notes, states_started_elsewhere

SOFTWARE = "basinscope"
_SAME_RECORDS = ("0.1.0",)  # earlier releases from whose records a run of this one can resume
_MOST_TOLD = 20  # differences: each entry of an array is one


def attributes(plan: Plan) -> dict[str, Any]:
    """The attributes of a new store, in JSON's types."""
    model, grid, starts = plan.model, plan.grid, plan.starts
    arrays = grid.swept | dict(zip(starts.dims, starts.axes.values()))
    if starts.listed is not None:
        arrays["initial"] = starts.listed
    return {
        "software": SOFTWARE,
        "format_version": FORMAT_VERSION,
        "model": {
            "name": model.name,
            "states": list(model.states),
            "params": entries.plain(model.params),
            "box": {state: list(sides) for state, sides in model.box.items()},
            "populations": list(model.populations),
            "angles": list(model.angles),
            "totals": dict(model.totals),
            **({"discrete": True} if model.discrete else {}),
            **({"forcing_ends": True} if model._end else {}),
            "equations": [str(line) for line in model.equations],
            "citation": str(model.citation),
            **field_notes(model),
        },
        "fixed_params": entries.plain(grid.fixed),
        "fixed_initial": starts.fixed,
        "default_initial": start_notes(plan),
        "parameter_dims": list(grid.dims),
        "parameter_shape": list(grid.shape),
        "start_dims": list(starts.dims),
        "samples": starts.samples,
        "seed": starts.seed,
        **({"sampled_ranges": {state: list(own) for state, own in starts.ranges.items()}} if starts.ranges else {}),
        **({"history_digest": _history_digest(plan)} if plan.history else {}),
        **({"start_attractors": starts.own.names} if starts.own else {}),
        **({"noise": DRIFT_ONLY} if model._noise else {}),
        "settings": dataclasses.asdict(plan.settings),
        "digests": {
            name: hashlib.sha256(values.astype("<f8").tobytes()).hexdigest() for name, values in arrays.items()
        },
        "chunks": {"points": list(plan.blocks.sides), "starts": list(plan.tiles.sides)},
        "versions": dict(_versions()),
        "checksums": "crc32",
        "progress": 0.0,
    }


@in_float64
def _history_digest(plan: Plan) -> str:
    def past(t: jax.Array, y: jax.Array, theta: jax.Array) -> Any:
        assert plan.history is not None
        return plan.history(t, y, plan.model._named(theta))

    return makeup_of(jax.make_jaxpr(past)(np.zeros(()), np.zeros(len(plan.model.states)), plan.model._theta)).digest


@functools.cache
def _versions() -> dict[str, str]:
    versions = {"numpy": np.__version__}
    for package in (SOFTWARE, "jax", "diffrax", "scipy"):
        try:
            versions[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            versions[package] = "unknown"
    return versions


def differences(stored: dict[str, Any], plan: Plan) -> list[str]:
    """In words, everything that would make a plan's results differ from those of the store with these attributes."""
    asked = attributes(plan)
    there, here = _facts(stored), _facts(asked)
    found = [f"{key}: {there[key]} there, {here[key]} here" for key in here if there.get(key, here[key]) != here[key]]
    if len(found) > _MOST_TOLD:
        found[_MOST_TOLD:] = [f"and {len(found) - _MOST_TOLD} more"]
    if not has_field_of(plan.model, stored["model"]):
        old, new = (attrs["versions"]["jax"] for attrs in (stored, asked))
        found.insert(0, "the equations differ" + ("" if old == new else f", or seem to under JAX {new} after {old}"))
    digests = stored["digests"]
    found += [
        f"the values of {k!r} differ" for k, digest in asked["digests"].items() if digests.get(k, digest) != digest
    ]
    moved = states_started_elsewhere(plan, stored.get("default_initial", {}))
    return found + [f"the model's default start of {state!r} differs" for state in moved]


def _facts(attrs: dict[str, Any]) -> dict[str, Any]:
    model = attrs["model"]
    facts = {key: model[key] for key in ("states", "populations", "angles")} | {"parameters": list(model["params"])}
    facts |= {f"box of {state!r}": sides for state, sides in model["box"].items()}
    fixed = entries.numbers(attrs["fixed_params"])
    facts |= {f"parameter {name!r}": fixed.get(name, "swept") for name in entries.entry_names(model["params"])}
    facts |= {f"initial {state!r}": attrs["fixed_initial"].get(state, "varied") for state in model["states"]}
    facts |= {f"range of {state!r}": attrs.get("sampled_ranges", {}).get(state, "none") for state in model["states"]}
    facts |= {"history": attrs.get("history_digest", "constant")[:12]}
    facts |= {"starts on attractors": attrs.get("start_attractors", "none")}
    facts |= {"parameter axes": attrs["parameter_dims"], "axes of starts": attrs["start_dims"]}
    facts |= {"samples": attrs["samples"]} | ({"seed": attrs["seed"]} if attrs["samples"] else {}) | attrs["settings"]
    release = attrs["versions"][SOFTWARE]
    if attrs["progress"] < 1 and release not in _SAME_RECORDS:
        facts["basinscope version"] = release
    return facts
