"""The names in a sweep's dataset, and accessors for its attributes. docs/store-format.md defines them."""

from typing import TYPE_CHECKING, Any, NamedTuple

from basinscope.models import entries
from basinscope.models.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
NAN = float("nan")
DRIFT_ONLY = "left out: drift only"  # the attribute `noise`, of a result for a model that has some


class Column(NamedTuple):
    """A variable that has the parameter dimensions first, and then `dims`."""

    dims: tuple[str, ...]
    dtype: str
    fill: float  # in an empty slot, and where nothing is computed yet
    long_name: str


HISTORY = "attractor_history"  # only a model with delays has it
_SLOT, _STATE, _EXPONENT = ("attractor",), ("attractor", "state"), ("attractor", "exponent")
COLUMNS = {
    "kind": Column(_SLOT, "int8", 0, "kind of attractor"),
    "identity": Column(_SLOT, "int32", -1, "the same attractor across parameters"),
    "face_only": Column(_SLOT, "bool", False, "stable only while the absent populations stay absent"),
    "survives": Column(_STATE, "bool", False, "not extinct on the attractor"),
    "attractor_state": Column(_STATE, "float64", NAN, "a state on the attractor"),
    HISTORY: Column(("attractor", "history_coefficient"), "float64", NAN, "the past of that state, under delays"),
    "state_mean": Column(_STATE, "float64", NAN, "time average on the attractor"),
    "state_min": Column(_STATE, "float64", NAN, "least value on the attractor"),
    "state_max": Column(_STATE, "float64", NAN, "greatest value on the attractor"),
    "period": Column(_SLOT, "float64", NAN, "least period"),
    "lyapunov": Column(_SLOT, "float64", NAN, "largest Lyapunov exponent"),
    "lyapunov_error": Column(_SLOT, "float64", NAN, "standard error of the largest Lyapunov exponent"),
    "lyapunov_spectrum": Column(_EXPONENT, "float64", NAN, "Lyapunov exponents, largest first"),
    "lyapunov_spectrum_error": Column(_EXPONENT, "float64", NAN, "standard errors of the Lyapunov exponents"),
    "return_time": Column(_SLOT, "float64", NAN, "time in which a small shock shrinks by a factor e"),
    "fraction": Column(_SLOT, "float64", NAN, "share of all starts"),
    "fraction_low": Column(_SLOT, "float64", NAN, "low end of the 95% interval of the share"),
    "fraction_high": Column(_SLOT, "float64", NAN, "high end of the 95% interval of the share"),
    "fraction_diverged": Column((), "float64", NAN, "share of starts that diverged"),
    "fraction_unresolved": Column((), "float64", NAN, "share of starts that are unresolved"),
    "fraction_failed": Column((), "float64", NAN, "share of starts that failed"),
    "fraction_wrong": Column((), "float64", NAN, "share of the checked starts whose label then changed"),
    "checked_count": Column((), "int64", 0, "starts followed again at a tighter tolerance"),
    "reason_count": Column(("reason",), "int64", 0, "unresolved and failed starts, by reason"),
    "n_attractors": Column((), "int32", -1, "number of attractors"),
    "regime": Column((), "int32", -1, "set of attractors"),
}
PER_START = ("basin", "start_lyapunov", "initial")  # the variables that grow with the number of starts
# Early stores lack these, and each gives way to a swept parameter of its name. So look for them in `ds.data_vars`.
OPTIONAL = frozenset({"start_lyapunov", "checked_count", "fraction_wrong", HISTORY})
RESERVED = frozenset({*COLUMNS, *PER_START, "attractor", "state", "exponent", "reason", "start"}) - OPTIONAL


def parameter_dims(ds: "xr.Dataset") -> tuple[str, ...]:
    """The parameter dimensions that `ds` still has: one that was selected away is left out."""
    return tuple(dim for dim in _attribute(ds, "parameter_dims") if dim in ds.dims)


def start_dims(ds: "xr.Dataset") -> tuple[str, ...]:
    """The dimensions of starts that `ds` still has: `initial_<state>` for each swept state, or `start`."""
    return tuple(dim for dim in _attribute(ds, "start_dims") if dim in ds.dims)


def model_info(ds: "xr.Dataset") -> dict[str, Any]:
    """The model's name, states, params, box, populations, angles, equations, citation, and digests of its field."""
    return dict(_attribute(ds, "model"))


def legend(variable: "xr.DataArray") -> dict[int, str]:
    """Each value of a categorical variable, with its meaning in words."""
    words = variable.attrs.get("legend") or [word.replace("_", " ") for word in variable.attrs["flag_meanings"].split()]
    return {int(value): str(word) for value, word in zip(variable.attrs["flag_values"], words)}


def _attribute(ds: "xr.Dataset", name: str) -> Any:
    if name not in getattr(ds, "attrs", {}):
        raise InputError(f"This is not a sweep's dataset: it has no {name!r} attribute. Pass what sweep or open gave.")
    return ds.attrs[name]


def parameter_coordinates(ds: "xr.Dataset") -> list[str]:
    """The coordinates that are parameters, or entries of one, in the model's order."""
    params = ds.attrs.get("model", {}).get("params", {})
    fixed = ds.attrs.get("fixed_params", {})  # one of these may be named like a coordinate of the result's own
    order = {name: place for place, name in enumerate(params)}
    owners = {str(name): entries.parameter_of(name, params) for name in ds.coords if name not in fixed}
    ranked = sorted((order[owner], name) for name, owner in owners.items() if owner)
    return [name for _, name in ranked]


def number_coordinates(ds: "xr.Dataset") -> list[str]:
    """Those of them that have one number at each point."""
    params = ds.attrs.get("model", {}).get("params", {})
    return [name for name in parameter_coordinates(ds) if not isinstance(params.get(name), list)]
