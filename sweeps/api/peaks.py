"""The local maxima of a state or a quantity on every attractor of a sweep: the data of an orbit diagram."""

import itertools
import warnings

import numpy as np
import xarray as xr

from basinscope.analysis.attractors.kinds.catalogue import IRREGULAR
from basinscope.analysis.categories import Kind
from basinscope.analysis.orbits import maxima
from basinscope.analysis.orbits.observing import at_rest
from basinscope.models.errors import InputError, unknown_name
from basinscope.models.model import Model
from basinscope.models.precision import in_float64
from basinscope.models.quantities import Quantities, Wanted, definitions_of, quantities_of
from basinscope.sweeps.api.bars import Shown, counting
from basinscope.sweeps.api.measures import carried
from basinscope.sweeps.api.swept import listed
from basinscope.sweeps.layout import parameter_dims
from basinscope.sweeps.planning.starts import whole
from basinscope.sweeps.store.reading import require

MOST = 200  # maxima of a chaotic attractor: enough to fill its bands in a figure
_MOST_VALUES = 2**27  # one gigabyte
_STEADY = (Kind.NODE, Kind.SPIRAL, Kind.HETEROCLINIC)  # their one peak is the greatest value that the sweep found
_CARRIED = (
    "face_only",
    "survives",
    "period",
    "fraction",
    "fraction_diverged",
    "fraction_unresolved",
    "fraction_failed",
)
_LONG_NAMES = {
    "peak": "distinct local maxima, highest first",
    "peak_count": "number of distinct local maxima",
    "peaks_per_period": "local maxima in one period of a cycle",
}


@in_float64
def peaks(
    model: Model,
    ds: xr.Dataset,
    state: Wanted,
    *,
    most: int = MOST,
    progress: Shown = None,
) -> xr.Dataset:
    """The distinct local maxima of one state or quantity on each attractor of a sweep. `plot.orbit_diagram` draws them.

    A cycle gives all its maxima, and a torus or chaos a sample. An equilibrium gives its level. For a map, every
    iterate counts as a maximum. docs/plots.md has the details.

    Args:
        model: The model that was swept.
        ds: What `sweep` or `open` gave, or a selection of its parameter points.
        state: The state's name. Or one quantity, as `observe` takes it or has added it to `ds`.
        most: How many maxima to collect on a torus or on chaos. With 0 these are passed over, which is far quicker.
        progress: True for a bar. A function is called with the number of oscillating attractors that are done, and
            their total.

    Returns:
        `peak(P, attractor, n)`, highest first and filled up with NaN; `peak_count(P, attractor)`; and
        `peaks_per_period(P, attractor)`, which counts equal maxima apart and is 0 without a period.
    """
    rows = listed(model, ds)
    system = rows.system
    require(ds, "state_max", *_CARRIED)
    quantity = None if isinstance(state, str) and state in model.states else _quantity(model, ds, state)
    most = whole("most", most, 0)
    cycles = np.flatnonzero(rows.kind == Kind.CYCLE)
    cycles = cycles[np.argsort(rows.period[cycles])]  # orbits of like length share a call
    irregular = np.flatnonzero(np.isin(rows.kind, IRREGULAR) & (most > 0))
    if len(irregular) and rows.filled.size * most > _MOST_VALUES:
        raise InputError(
            f"{most:,} maxima for each of {rows.filled.size:,} attractor slots are too many to hold. Select fewer "
            "parameter points, or lower most. A chart of the peaks per period needs only most=0."
        )

    if quantity is None:
        name = str(state)
        probe = maxima.state_probe(system, model.states.index(name))
        greatest = ds["state_max"].sel(state=name).transpose(*parameter_dims(ds), "attractor").values[rows.filled]
    else:
        (name,) = quantity.names
        probe = maxima.quantity_probe(quantity)
        at_equilibria = at_rest(system, quantity, rows.theta, rows.state)[:, 0]
        greatest = np.where(rows.kind == Kind.HETEROCLINIC, np.nan, at_equilibria)
    has_level = np.isin(rows.kind, _STEADY) & np.isfinite(greatest)
    found = [maxima.Maxima(np.array([top] if is_level else [])) for is_level, top in zip(has_level, greatest)]
    moving = np.concatenate([cycles, irregular])
    if system.discrete:
        traced = maxima.on_a_map(system, rows.theta[moving], rows.state[moving], rows.period[moving], probe, most)
    else:
        traced = itertools.chain(
            maxima.on_cycles(system, rows.theta[cycles], rows.state[cycles], rows.period[cycles], probe),
            maxima.on_irregular(system, rows.theta[irregular], rows.state[irregular], probe, most),
        )
    with counting(progress, "oscillating attractors") as count:
        for done, (row, result) in enumerate(zip(moving, traced), 1):
            found[row] = result
            count(done, len(moving))
    if missing := sum(not result.complete for result in found):
        message = f"{missing} of {len(found)} attractors could not be followed to their maxima, and have none here."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return _dataset(ds, rows.filled, found).assign_attrs(
        peak_state=name, **({"discrete": 1} if system.discrete else {})
    )


def _quantity(model: Model, ds: xr.Dataset, wanted: Wanted) -> Quantities:
    observed = ds.attrs.get("quantities", {})
    if isinstance(wanted, str) and wanted in observed:
        if not observed[wanted]:
            raise InputError(f"A dataset does not hold the function of {wanted!r}. Pass it: {{{wanted!r}: function}}.")
        wanted = {wanted: observed[wanted]}
    elif isinstance(wanted, str) and wanted.isidentifier() and wanted not in definitions_of(model):
        raise InputError(unknown_name("state", wanted, [*model.states, *observed, *definitions_of(model)]))
    quantities = quantities_of(model, wanted)
    if len(quantities.names) > 1:
        raise InputError(f"peaks takes one quantity, not {len(quantities.names)}. Call it for each.")
    return quantities


def _dataset(ds: xr.Dataset, filled: np.ndarray, found: list[maxima.Maxima]) -> xr.Dataset:
    count, per_period = np.zeros((2, *filled.shape), np.int32)
    count[filled], per_period[filled] = [len(one.heights) for one in found], [one.per_period for one in found]
    peak = np.full((*filled.shape, max(count.max(), 1)), np.nan)
    peak[np.arange(peak.shape[-1]) < count[..., None]] = np.concatenate([[], *(one.heights for one in found)])
    out = carried(ds, *_CARRIED)
    dims = (*parameter_dims(ds), "attractor", "n_" if "n" in out.coords else "n")  # a parameter may be called n
    for (name, meaning), values in zip(_LONG_NAMES.items(), (peak, count, per_period)):
        out[name] = (dims[: values.ndim], values, {"long_name": meaning})
    return out
