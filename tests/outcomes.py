"""Reading a sweep of one parameter point, for the tests of the engine."""

from pathlib import Path

import jax
import numpy as np

import basinscope as bs
from basinscope.analysis.dynamics.choice import dynamics_of
from basinscope.analysis.integration.devices import Devices
from basinscope.models.system import system_of


def literature(name):
    return bs.load_model(Path(__file__).parent / "data" / "literature" / f"{name}.toml")


def hard_case(name):
    return bs.load_model(Path(__file__).parent / "data" / "labels" / f"{name}.toml")


def model_of(field, box, params=None, **options):
    """A model from a function of the states and the parameters, each as an argument of its own."""
    return bs.Model(lambda t, y, p: field(*y, *p.values()), list(box), params, box, **options)


def dynamics_at(model, thetas=None, solver="auto"):
    """The one `Dynamics` that a model has at these rows of parameter values, or at its defaults."""
    system = system_of(model)
    thetas = system.theta[None] if thetas is None else np.array(thetas, float)
    (chosen,) = dynamics_of(system, thetas, solver=solver, devices=Devices.of(jax.local_devices()[0]))
    return chosen.dynamics


def ends(ds, variable="state_mean"):
    """A variable of the attractor that each start reached. Every start must have reached one."""
    assert (ds.basin >= 0).all(), ds.reason_count.to_series().loc[lambda count: count > 0]
    return ds[variable].isel(attractor=ds.basin).values


def reasons(ds):
    return {str(reason) for reason in ds.reason.values[ds.reason_count.values > 0]}


def words(variable):
    """A categorical variable's values as an array of their names. Values without a name become ''."""
    names = dict(zip(variable.attrs["flag_values"], variable.attrs["flag_meanings"].split()))
    return np.vectorize(lambda value: names.get(int(value), ""), otypes=[object])(variable.values)


def kinds(ds):
    return sorted(kind for kind in words(ds.kind) if kind != "none")


def only(ds, kind):
    """The one attractor of this kind."""
    (slot,) = np.flatnonzero(words(ds.kind) == kind)
    return ds.isel(attractor=slot)


def nearest(ds, state):
    return ds.isel(attractor=np.nanargmin(np.abs(ds.state_mean.values - state).max(axis=1)))


def from_start(model, start, **params):
    """The sweep of one start, and the attractor that it reaches."""
    ds = bs.sweep(model, params=params, initial=np.array([start], float))
    assert ds.basin.item() >= 0, words(ds.basin)
    return ds, ds.isel(attractor=ds.basin.item())
