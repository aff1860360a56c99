"""A model is what it was when it was made, and computes in float64 whatever the process has chosen."""

import copy
import os
import pickle
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

import basinscope as bs

PLACE = 1.0
NONE = np.zeros(0)


def model(field, **more):
    return bs.Model(field, ["x"], box={"x": (-9, 9)}, **more)


def rate_and_slope(made):
    """At x = 1, from a fresh trace."""
    rhs = made._rhs
    rhs.clear_cache()
    return [float(value[0]) for value in jax.jvp(lambda y: rhs(0.0, y, NONE), (np.ones(1),), (np.ones(1),))]


def with_own_rule(times):
    scaled = jax.custom_jvp(times)
    scaled.defjvp(lambda y, dy: (scaled(*y), times(dy[0])))
    return lambda t, y, p: scaled(y)


FIELDS = {
    "number": lambda v: lambda t, y, p: v["k"] * y,
    "array": lambda v: lambda t, y, p: v["matrix"] @ y,
    "array of no dimensions": lambda v: lambda t, y, p: y * v["scalar"],
    "under jit": lambda v: jax.jit(lambda t, y, p: v["matrix"] @ y),
    "in a branch": lambda v: lambda t, y, p: jax.lax.cond(y[0] > 0, lambda: v["matrix"] @ y, lambda: y),
    "in a rule for the derivative": lambda v: with_own_rule(lambda y: v["k"] * y),
    "an array in such a rule": lambda v: with_own_rule(lambda y: v["matrix"] @ y),
}


@pytest.mark.parametrize("name", FIELDS)
def test_a_later_change_reaches_neither_a_model_nor_its_copies(name):
    values = {"k": 2.0, "matrix": np.array([[2.0]]), "scalar": np.array(2.0)}
    made = model(FIELDS[name](values))
    values["k"] = values["matrix"][...] = values["scalar"][...] = 5.0
    for same in (made, pickle.loads(pickle.dumps(made)), copy.deepcopy(made), bs.Model(**made._arguments())):
        assert same == made and same._rhs(0.0, np.ones(1), NONE) == 2
    assert rate_and_slope(made) == [2, 2]


def test_globals_periods_and_starts_are_kept_too(monkeypatch):
    made = model(lambda t, y, p: PLACE - y, forcing_period=lambda p: 3 * PLACE, start={"x": lambda p: PLACE})
    monkeypatch.setitem(globals(), "PLACE", 4.0)
    for same in (made, pickle.loads(pickle.dumps(made))):
        assert (same._rhs(0.0, np.zeros(1), NONE), same._period(NONE), same._starts_at(NONE[None])) == (1, 3, {"x": 1})


def test_models_made_in_a_loop_end_each_at_its_own_place():
    models = [model(lambda t, y, p: place - y) for place in (1.0, 2.0)]  # noqa: B023
    assert bs.sweep(models[0], samples=4)["attractor_state"].item() == pytest.approx(1)
    assert [rate_and_slope(made)[0] for made in models] == [0, 1]


def test_a_field_that_cannot_be_pickled_is_a_model_all_the_same():
    lock = threading.Lock()
    assert rate_and_slope(model(lambda t, y, p: 3 * y if lock else y)) == [3, 3]


def test_a_copy_that_would_compute_something_else_is_refused(monkeypatch):
    monkeypatch.setattr(np, "my_rate", 2.0, raising=False)
    sent = pickle.dumps(model(lambda t, y, p: np.my_rate * y))
    np.my_rate = 3.0
    with pytest.raises(bs.InputError, match="computes something else here"):
        pickle.loads(sent)


IN_FLOAT32 = """
import basinscope as bs
import jax, jax.numpy as jnp, numpy as np
assert jnp.zeros(1).dtype == np.float64, "importing basinscope turns float64 on"
jax.config.update("jax_enable_x64", False)
from solvable import WELLS

edge = [0.5 - 1e-10, 0.5 + 1e-10]  # in float32, both are the saddle
ds = bs.sweep(WELLS, {"c": 0.5}, {"x": edge})
ends = ds["attractor_state"].sel(state="x").values[ds["basin"].values]
np.testing.assert_allclose(ends, [-0.5, 1.5], atol=1e-9)
assert bs.load_model("kleptoparasitism")._fingerprint == "%s"
assert jnp.zeros(1).dtype == np.float32 and not jax.config.jax_enable_x64
"""


@pytest.mark.long
def test_with_float64_switched_off_labels_are_right_and_it_stays_off():
    script = IN_FLOAT32 % bs.load_model("kleptoparasitism")._fingerprint
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
