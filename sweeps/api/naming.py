"""A user's own names for the attractors of a sweep."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from basinscope.analysis.categories import Code, Kind
from basinscope.analysis.rows import distinct
from basinscope.models.checks import checked_mapping
from basinscope.models.compiler import Compiler, Formula
from basinscope.models.errors import InputError, unknown_name
from basinscope.models.text import Place, quoted
from basinscope.sweeps.layout import legend, model_info, parameter_dims
from basinscope.sweeps.store.reading import require
from basinscope.sweeps.store.regimes import describe, kind_words, legend_attributes, listed_in_words

_EQUILIBRIUM = re.compile(r"(?:node|spiral)(?: or (?:node|spiral))?(?: \d+)?(?= \(|$)")
_NO_ATTRACTOR = [code.name.lower().replace("_", " ") for code in Code]


def name_attractors(ds: xr.Dataset, names: Mapping[str, Any] | None = None, *, merge: bool = False) -> xr.Dataset:
    """A sweep with your own names for its attractors, which every figure, table and report then uses.

    The names take the first colours in their order. So one dict gives the same colours to several sweeps.

    Args:
        ds: What `sweep` or `open` gave, or a selection of it.
        names: For each new name, the attractors that get it: a condition on the states' means over time, such as
            "x > 1"; the present name or number of an identity; or a list of those.
        merge: Call nodes and spirals alike "equilibrium", since their border is no bifurcation.

    Returns:
        `ds` with other values and legends in `identity` and `regime`.

    Example:
        >>> from basinscope import Model, sweep
        >>> ds = sweep(Model(lambda t, y, p: y - y**3, ["x"], box={"x": (-2, 2)}), samples=8)
        >>> name_attractors(ds, {"on": "x > 0", "off": "x < 0"})["regime"].attrs["legend"]
        ['on + off']
    """
    require(ds, "identity", "regime", "kind", "survives", "face_only", "state_mean")
    names = checked_mapping("names", names)
    if not isinstance(merge, bool):
        raise InputError(f"merge must be True or False, not {merge!r}.")
    if ds.attrs.get("progress", 1) < 1:
        raise InputError("The attractors of an unfinished sweep cannot be named yet. Run it again to complete it.")
    slots = ds[["identity", "kind", "survives", "face_only", "state_mean"]].compute()
    slots = slots.transpose(*parameter_dims(ds), "attractor", ...)
    own = _places_among(names, slots)
    is_named = own >= 0
    earlier = list(ds.attrs.get("attractor_names", ()))
    merge = merge or bool(ds.attrs.get("equilibria_merged"))

    # Those that keep their names follow the named ones, in their order.
    old = slots["identity"].values
    old_legend = legend(slots["identity"])
    kept = np.unique(old[~is_named & (old >= 0)])
    identity = np.where(is_named, own, np.where(old >= 0, len(names) + np.searchsorted(kept, old), -1))
    others = [old_legend[value] for value in kept.tolist()]
    words = [*names, *(_merged(others) if merge else others)]
    if twice := [name for name in names if name in words[len(names) :]]:
        raise InputError(f"Another attractor is called {twice[0]!r} already. Choose another name, or give it to both.")

    has_own_name = np.isin(identity, [value for value, word in enumerate(words) if word in (*names, *earlier)])
    regime = _regimes(ds["regime"], slots, np.where(has_own_name, identity, -1), words, merge=merge)
    attrs = {"long_name": slots["identity"].attrs.get("long_name", "")} | legend_attributes(range(len(words)), words)
    renamed = ds.assign(identity=(slots["identity"].dims, identity.astype(old.dtype), attrs), regime=regime)
    return renamed.assign_attrs(attractor_names=[*names, *earlier], equilibria_merged=int(merge))


def _places_among(names: Mapping[str, Any], slots: xr.Dataset) -> np.ndarray:
    """For each slot, the place of its new name, or -1."""
    places = np.full(slots["kind"].shape, -1)
    for place, (name, choice) in enumerate(names.items()):
        if not isinstance(name, str) or not name.strip() or name in _NO_ATTRACTOR:
            raise InputError(f"{name!r} cannot name an attractor. Put each new name first, as in {{'on': 'x > 1'}}.")
        is_chosen = np.zeros(places.shape, bool)
        for one in choice if isinstance(choice, list | tuple) else [choice]:
            is_chosen |= _chosen(name, one, slots) & (slots["kind"].values != Kind.NONE)
        if (taken := places[is_chosen & (places >= 0)]).size:
            raise InputError(f"One attractor would be both {list(names)[taken[0]]!r} and {name!r}. Keep them apart.")
        # One that is stable only within a face is passed over where the name has a bearer that is truly stable.
        is_stable = is_chosen & ~slots["face_only"].values
        is_chosen = np.where(is_stable.any(axis=-1, keepdims=True), is_stable, is_chosen)
        if (is_chosen.sum(axis=-1) > 1).any():
            raise InputError(f"Two attractors that coexist would both be {name!r}. Narrow {choice!r} to one of them.")
        places[is_chosen] = place
    return places


def _chosen(name: str, choice: Any, slots: xr.Dataset) -> np.ndarray:
    known = legend(slots["identity"])
    if isinstance(choice, str | int | np.integer) and not isinstance(choice, bool):
        if values := [value for value, word in known.items() if choice in (value, word, str(value))]:
            return np.isin(slots["identity"].values, values)
        if set("<>=") & set(str(choice)):
            return _holds(Formula(str(choice), Place(f"The condition of {quoted(name)}")), slots)
    hint = " Put each new name first." if name in known.values() else ' Or give a condition, such as "x > 1".'
    raise InputError(unknown_name("attractor", str(choice), known.values()) + hint)


def _holds(condition: Formula, slots: xr.Dataset) -> np.ndarray:
    params = {name: value for name, value in slots.attrs["fixed_params"].items() if not np.ndim(value)}
    for name, default in model_info(slots)["params"].items():
        if name in slots.coords and name not in params and not np.ndim(default):
            params[name] = slots[name].variable.set_dims(slots["kind"].sizes).values
    program = Compiler(slots["state"].values.tolist(), list(params)).program([condition])
    with np.errstate(all="ignore"):
        (value,) = program.run(np, 0.0, np.moveaxis(slots["state_mean"].values, -1, 0), params)
    return np.broadcast_to(np.asarray(value) > 0, slots["kind"].shape)


def _merged(words: list[str]) -> list[str]:
    """With a number for each equilibrium that would read like another."""
    parts = [(True, word[found.end() :]) if (found := _EQUILIBRIUM.match(word)) else (False, word) for word in words]
    total = Counter(parts)
    seen: Counter[str] = Counter()
    merged = []
    for is_equilibrium, rest in parts:
        seen[rest] += is_equilibrium
        number = f" {seen[rest]}" * (total[True, rest] > 1)
        merged.append(f"equilibrium{number}{rest}" if is_equilibrium else rest)
    return merged


def _regimes(old: xr.DataArray, slots: xr.Dataset, named: np.ndarray, words: list[str], *, merge: bool) -> xr.Variable:
    """`named` has each slot's identity if a user named it, and else -1."""
    dims = slots["kind"].dims[:-1]
    kind = slots["kind"].values
    kind = np.where(merge & (kind == Kind.SPIRAL), Kind.NODE, kind) * ~slots["face_only"].values
    traits = np.concatenate([named[..., None], kind[..., None], slots["survives"].values], axis=-1)
    before = old.transpose(*dims).values.ravel()
    rows = traits.reshape(len(before), *traits.shape[-2:])
    examples, alike = distinct(np.column_stack([before, rows.reshape(len(before), -1)]))
    states = slots["state"].values

    def in_words(attractors: np.ndarray, regime: int) -> str:
        found = sorted((row for row in attractors.tolist() if row[1] != Kind.NONE), key=lambda r: (r[0] % 2**31, r[1:]))
        parts: Counter[str] = Counter()
        for identity, kind, *survives in found:
            word = "equilibrium" if merge and kind == Kind.NODE else kind_words(kind)
            parts[words[identity] if identity >= 0 else describe(word, states, survives)] += 1
        return listed_in_words(parts.items()) or legend(old)[regime]

    texts = [in_words(rows[row], before[row]) for row in examples]
    # The order of the old regimes is kept, which begins with the simplest.
    order = list(dict.fromkeys(texts[place] for place in np.argsort(before[examples], kind="stable")))
    values = np.array([order.index(text) for text in texts], before.dtype)[alike].reshape(kind.shape[:-1])
    attrs = {"long_name": old.attrs.get("long_name", "")} | legend_attributes(range(len(order)), order)
    return xr.Variable(dims, values, attrs)
