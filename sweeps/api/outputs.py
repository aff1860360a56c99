"""The one number of each parameter point whose sensitivity is asked for: how it is named, and read off a sweep."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from basinscope.analysis.arrays import Mask, Numbers
from basinscope.analysis.categories import Kind
from basinscope.models.errors import InputError, unknown_name
from basinscope.models.model import Model
from basinscope.models.quantities import Quantities, Wanted, quantities_of
from basinscope.sweeps.api.bars import Counter
from basinscope.sweeps.api.observe import on_attractors
from basinscope.sweeps.api.swept import listed
from basinscope.sweeps.store.regimes import kind_words

RULES = ("average", "likeliest", "highest", "lowest")
_STATISTICS = {"mean": "mean", "min": "least", "max": "greatest"}  # with their fields in an `Observation`
_KINDS = {kind_words(kind): [kind] for kind in Kind if kind != Kind.NONE} | {"equilibrium": [Kind.NODE, Kind.SPIRAL]}


class Output(NamedTuple):
    statistic: str  # one of `_STATISTICS`, "share" or "extinction"
    subject: str
    quantity: Quantities | None = None  # unless the subject is a state, a kind or a population

    @property
    def words(self) -> str:
        return f"{self.statistic} of {self.subject}"

    @property
    def is_a_share(self) -> bool:
        return self.statistic not in _STATISTICS


def output_of(model: Model, of: Wanted) -> Output:
    """From "x", "max of h*x", "share of cycle", "share of x > 1", "extinction of y", "extinction" or a function."""
    statistic = "mean"
    if isinstance(of, str) and of not in model.states:
        head, of_word, rest = of.strip().partition(" of ")
        if of_word and head in (*_STATISTICS, "share", "extinction"):
            statistic, of = head, rest.strip()
        elif of_word and head.isidentifier():
            raise InputError(unknown_name("statistic", head, [*_STATISTICS, "share", "extinction"]))
        elif head == "extinction":
            statistic, of = head, "any population"
    if statistic == "extinction":
        if not model.populations:
            raise InputError("Extinction needs populations, and the model declares none. Declare them in it.")
        if of not in (*model.populations, "any population"):
            raise InputError(unknown_name("population", of, model.populations))
        return Output(statistic=statistic, subject=str(of))
    if isinstance(of, str) and of in (_KINDS if statistic == "share" else model.states):
        return Output(statistic=statistic, subject=of)
    if statistic == "share" and not set("<>") & set(str(of)):
        raise InputError(f"A share is of a kind ({', '.join(_KINDS)}) or of a condition, such as x > 1, not of {of!r}.")
    quantity = quantities_of(model, of)
    if of is None or len(quantity.names) > 1:
        raise InputError("of names one output, such as 'x' or 'h*x'. Call sensitivity once for each.")
    return Output(statistic=statistic, subject=quantity.names[0], quantity=quantity)


def values_of(output: Output, model: Model, ds: xr.Dataset, rule: str, count: Counter) -> Numbers:
    """For each set of a sweep; NaN where it has no value. Unresolved and failed starts are left out."""
    share = ds["fraction"].fillna(0).values
    with np.errstate(invalid="ignore", divide="ignore"):
        if output.is_a_share:
            return (share * _is_counted(output, model, ds)).sum(axis=1) / (
                share.sum(axis=1) + ds["fraction_diverged"].values
            )
        value = _per_attractor(output, model, ds, count)
        if rule == "average":
            return np.where(share > 0, share * value, 0.0).sum(axis=1) / share.sum(axis=1)
    is_eligible = (ds["kind"].values != Kind.NONE) & (~ds["face_only"].values | (share > 0))
    merit = {"likeliest": share, "highest": value, "lowest": -value}[rule]
    slot = np.where(is_eligible, merit, -np.inf).argmax(axis=1)  # a NaN wins, since it might have
    has_one = share.any(axis=1) if rule == "likeliest" else is_eligible.any(axis=1)
    return np.where(has_one, value[np.arange(len(slot)), slot], np.nan)


def _is_counted(output: Output, model: Model, ds: xr.Dataset) -> Mask:
    """For each attractor, whether its basin belongs to the share."""
    if output.statistic == "extinction":
        populations = [output.subject] if output.subject in model.populations else list(model.populations)
        return ~ds["survives"].sel(state=populations).all("state").values
    if output.quantity is None:
        return np.isin(ds["kind"].values, _KINDS[output.subject])
    rows = listed(model, ds)
    holds = np.zeros(rows.filled.shape, bool)
    holds[rows.filled] = output.quantity.at(0.0, ds["state_mean"].values[rows.filled], rows.theta)[:, 0] > 0
    return holds


def _per_attractor(output: Output, model: Model, ds: xr.Dataset, count: Counter) -> np.ndarray:
    if output.quantity is None:
        is_a_family = ds["kind"].isin([Kind.NEUTRAL_ORBITS, Kind.EQUILIBRIUM_LINE])
        return ds[f"state_{output.statistic}"].sel(state=output.subject).where(~is_a_family).values
    rows = listed(model, ds)
    found = on_attractors(rows, output.quantity, np.full(1, np.nan), count)
    value = np.full(rows.filled.shape, np.nan)
    value[rows.filled] = getattr(found, _STATISTICS[output.statistic])[:, 0]
    return value
