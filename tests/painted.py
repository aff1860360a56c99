"""Sweep datasets whose labels are given, not computed, for tests of what reads a dataset."""

import numpy as np
import xarray as xr

from basinscope.analysis.categories import Code, Kind, Reason, flags
from basinscope.sweeps.layout import COLUMNS, HISTORY


def painted(basin, params=None, initial=None, *, name="toy", states=("x", "y"), words=("spiral", "node (y extinct)")):
    """Two attractors at each point: (1, 2) +- 0.5 in slot 0, and (3, 0) in slot 1.

    `params` and `initial` hold the axes; `initial` may instead be an array of starts. A point's regime is 1 where
    some start reaches slot 1.
    """
    params, listed = params or {}, isinstance(initial, np.ndarray)
    grid = {} if listed else {f"initial_{state}": axis for state, axis in (initial or {}).items()}
    starts = ["start"] if listed else list(grid)
    reasons = [reason.name.lower() for reason in Reason][1:]
    coords = params | grid | {"attractor": [0, 1], "state": list(states), "exponent": [0, 1], "reason": reasons}
    ds = xr.Dataset({"basin": ((*params, *starts), np.asarray(basin, "int32"), flags(Code))}, coords)
    if listed:
        ds["initial"] = (("start", "state"), initial)

    def share(label):
        return (ds["basin"] == label).mean(starts).values

    mean = np.array([[1.0, 2.0], [3.0, 0.0]])
    swing = np.array([[0.5], [0.0]])
    values = {
        "kind": [Kind.CYCLE, Kind.NODE],
        "identity": [0, 1],
        "survives": mean > 0,
        "state_mean": mean,
        "state_min": mean - swing,
        "state_max": mean + swing,
        "period": [6.25, np.nan],
        "return_time": [4.0, np.inf],
        "fraction": np.stack([share(0), share(1)], -1),
        "fraction_diverged": share(Code.DIVERGED),
        "fraction_unresolved": share(Code.UNRESOLVED),
        "fraction_failed": share(Code.FAILED),
        "regime": share(1) > 0,
        "n_attractors": 2,
    }
    for key, column in COLUMNS.items():
        if key == HISTORY:  # only a model with delays has it
            continue
        dims = (*params, *column.dims)
        ds[key] = (dims, np.full([ds.sizes[dim] for dim in dims], values.get(key, column.fill), column.dtype))
    ds["kind"].attrs = flags(Kind)
    ds["identity"].attrs = {"flag_values": [0, 1], "flag_meanings": "a b", "legend": list(words)}
    ds["regime"].attrs = {"flag_values": [0, 1], "flag_meanings": "a a_b", "legend": [words[0], " + ".join(words)]}
    model = {"name": name, "states": list(states), "populations": list(states), "citation": name, "equations": [name]}
    return ds.assign_attrs(
        model=model | {"params": dict.fromkeys([*params, "fixed"], 1.0)},
        fixed_params={"fixed": 0.25},
        fixed_initial={},
        parameter_dims=list(params),
        start_dims=starts,
        progress=1.0,
    )
