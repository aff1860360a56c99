"""Datasets in words, for the figures and the command's tables alike."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from basinscope.analysis.categories import Code, Kind
from basinscope.analysis.intervals import wilson
from basinscope.models import entries
from basinscope.sweeps.layout import DRIFT_ONLY, legend, parameter_coordinates, parameter_dims

# The starts without an attractor that a sweep counts, with the variables that hold their shares.
LOST = {code: f"fraction_{code.name.lower()}" for code in (Code.DIVERGED, Code.UNRESOLVED, Code.FAILED)}


_LETTERS = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"  # the others look Latin
_GREEK = re.compile(rf"(?<!\w)({'|'.join(f'{_LETTERS} {_CAPITALS}'.split())})(?:_?([0-9]+))?(?![^\W_])")
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def greek(text: str) -> str:
    """Each Greek letter that is spelt out, as that letter.

    Example:
        >>> greek("mu1 = 2, Omega, tau_max, beta_12, etc, metal, mu2x")
        'μ₁ = 2, Ω, τ_max, β₁₂, etc, metal, mu2x'
    """

    def letter(found: re.Match[str]) -> str:
        case = "CAPITAL" if found[1].istitle() else "SMALL"
        name = found[1].upper().replace("LAMBDA", "LAMDA")  # as Unicode spells it
        return unicodedata.lookup(f"GREEK {case} LETTER {name}") + (found[2] or "").translate(_SUBSCRIPTS)

    return _GREEK.sub(letter, text)


def spoken(name: str) -> str:
    return name.lower().replace("_", " ")


def percent(share: float) -> str:
    """A share to about three digits, never rounded to none or to all."""
    if not np.isfinite(share):
        return ""
    if 0.9995 <= share < 1 - 1e-12:
        return ">99.9%"
    return (
        f"{100 * share:.3g}%"
        if share >= 0.01
        else f"{np.format_float_positional(100 * share, 2, fractional=False, trim='-')}%"
    )


def share_of(count: int, total: int) -> str:
    """A share of a sample, with its 95% interval."""
    low, high = (percent(float(end)) for end in wilson(np.asarray(count), total))
    return f"{percent(count / total)} ({low} to {high})"


def with_interval(value: float, low: float, high: float) -> str:
    """An estimate, which may be unknown, and whose interval may have no upper end."""
    interval = f"{low:.4g} to {high:.4g}" if np.isfinite(high) else f"at least {low:.4g}"
    if np.isfinite(value):
        return f"{value:.4g} ({interval})"
    return interval if low > 0 else "unknown"


def vector(values: Iterable[float], digits: int = 4) -> str:
    return "(" + ", ".join(f"{value + 0.0:.{digits}g}" for value in values) + ")"


def model_name(ds: xr.Dataset) -> str:
    return str(ds.attrs.get("model", {}).get("name", ds.attrs.get("model_name", "")))


def held_params(ds: xr.Dataset) -> dict[str, Any]:
    """Every parameter or entry that has one value throughout `ds`: fixed from the outset, or selected since."""
    varying = set(ds.attrs.get("parameter_dims", ()))
    names = [*ds.attrs.get("parameter_dims", ()), *parameter_coordinates(ds)]
    names = [name for name in names if name != "parameter_set" and name in ds.coords]
    selected = {name: ds[name].values.tolist() for name in names if not varying & set(ds[name].dims)}
    return dict(ds.attrs.get("fixed_params", {})) | selected


def conditions(ds: xr.Dataset) -> list[str]:
    """What a reader must know to place `ds`: parameters off their defaults, selections, shared starts, progress."""
    defaults = ds.attrs.get("model", {}).get("params", {})
    held = {k: v for k, v in held_params(ds).items() if k in ds.coords or (defaults and v != defaults.get(k))}
    starts = dict(ds.attrs.get("fixed_initial", {}))
    for dim in ds.attrs.get("start_dims", ()):
        if dim != "start" and dim in ds.coords and not ds[dim].ndim:
            starts[dim.removeprefix("initial_")] = float(ds[dim])
    held |= {f"initial {state}": value for state, value in starts.items()}
    notes = [", ".join(f"{name} = {entries.in_words(value, 6)}" for name, value in held.items())] if held else []
    if "start_attractors" in ds.attrs and "initial" in ds and "start" not in ds.dims:
        notes.append(f"from the attractor at {vector(ds['initial'].values[:6], 3)}")
    if ds.attrs.get("noise") == DRIFT_ONLY:
        notes.append("without its noise")
    if ds.attrs.get("progress", 1) < 1:
        notes.append(f"partial: {percent(ds.attrs['progress'])} computed")
    return notes


def identities(ds: xr.Dataset) -> tuple[xr.DataArray, dict[int, str]]:
    """Each attractor slot's identity, -1 if it is empty, and the identities' names.

    A partial store has no identities yet. There, attractors are grouped by their kind and their survivors.
    """
    order = (*parameter_dims(ds), "attractor")
    identity = ds["identity"].transpose(*order).compute()
    kind = ds["kind"].transpose(*order).values
    if ((identity.values >= 0) == (kind > 0)).all():
        return identity, legend(identity) if kind.any() else {}
    survives = ds["survives"].transpose(*order, "state").values
    traits = np.concatenate([kind[..., None], ds["face_only"].transpose(*order).values[..., None], survives], axis=-1)
    rank = np.zeros_like(kind, int)  # among the like attractors of the same point
    for slot in range(1, kind.shape[-1]):
        rank[..., slot] = (traits[..., :slot, :] == traits[..., slot : slot + 1, :]).all(-1).sum(-1)
    keys = np.concatenate([traits, rank[..., None]], axis=-1)[kind > 0]
    groups, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    numbers = np.argsort(np.argsort(first))
    values = np.full(kind.shape, -1)
    values[kind > 0] = numbers[inverse.ravel()]
    return identity.copy(data=values), {int(n): _name(ds["state"].values, *key) for n, key in zip(numbers, groups)}


def _name(states: Any, kind: int, face_only: int, *rest: int) -> str:
    *survives, rank = rest
    gone = ", ".join(str(state) for state, alive in zip(states, survives) if not alive)
    absence = f" ({gone} {'absent' if face_only else 'extinct'})" if gone else ""
    return spoken(Kind(kind).name) + (f" {rank + 1}" if rank else "") + absence


def stretches(curves: xr.Dataset) -> np.ndarray:
    """The kind of each stretch between two points of bifurcation curves, with "subcritical hopf" told from "hopf"."""
    meaning = legend(curves["kind"])
    kinds = np.array([meaning[value] for value in curves["kind"].values[1:].tolist()], object)
    if "first_lyapunov" in curves:
        # A stretch may end on a generalised Hopf point, where the coefficient is 0, or on one without a value.
        coefficient = np.nan_to_num(curves["first_lyapunov"].values)
        kinds[(kinds == "hopf") & (coefficient[1:] + coefficient[:-1] > 0)] = "subcritical hopf"
    return kinds


def landmark(attractor: xr.Dataset) -> str:
    """What tells one attractor from the others of its kind: its place, its period or its exponent."""
    kind = int(attractor["kind"])
    if kind == Kind.CYCLE:
        return f"period {float(attractor['period']):.4g}"
    if kind == Kind.CHAOS:
        return f"exponent {float(attractor['lyapunov']):.3g}"
    if kind in (Kind.NODE, Kind.SPIRAL) and attractor.sizes["state"] <= 4:
        return f"at {vector(attractor['state_mean'].values, 3)}"
    return ""
