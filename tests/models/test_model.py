"""A user's own JAX function as a model."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import basinscope as bs
from basinscope.models.system import system_of


def swing(t, y, p):
    return [y[1], -p["drag"] * y[1] - jnp.sin(y[0])]


def model(field=swing, **changes):
    arguments = {"states": ["angle", "speed"], "params": {"drag": 0.5}, "box": {"speed": (-3, 3)}, "angles": ["angle"]}
    return bs.Model(field, **arguments | changes)


def test_an_angle_needs_no_box():
    assert dict(model().box) == {"angle": (-math.pi, math.pi), "speed": (-3, 3)} and model().name == "swing"


@pytest.mark.parametrize("wrap", [lambda field: field, jax.jit], ids=["plain", "jitted"])
def test_only_a_field_that_reads_the_time_counts_as_forced(wrap):
    assert not system_of(model(wrap(swing))).uses_time
    assert system_of(model(wrap(lambda t, y, p: y * jnp.cos(t)))).uses_time


def test_models_are_equal_only_if_they_compute_the_same():
    def scaled(factors):
        return model(lambda t, y, p: jnp.array(swing(t, y, p)) * factors)

    assert scaled(np.array([1.0, 2.0])) == scaled(np.array([1.0, 2.0])) != scaled(np.array([1.0, 2.000000001]))
    assert model() == model(name="other") != model(params={"drag": 0.6})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"field": "x' = -x"}, "needs a function"),
        ({"field": lambda t, y, p: [y[1], math.sin(y[0])]}, "cannot trace.*jax.numpy"),
        ({"field": lambda t, y, p: np.sin(y)}, "cannot trace.*jax.numpy"),
        ({"field": lambda t, y, p: y if y[0] > 0 else -y}, "cannot trace.*jnp.where"),
        ({"field": lambda y, p: y}, r"called as field\(t, y, p\)"),
        ({"field": lambda t, y, p: p["darg"] * y}, "Did you mean 'drag'"),
        ({"field": lambda t, y, p: y[0]}, "one real rate for each of angle, speed"),
        ({"field": lambda t, y, p: 1j * y}, "one real rate"),
        ({"states": []}, "at least one state"),
        ({"states": ["angle", "angle"]}, "named twice"),
        ({"params": {"drag": math.nan}}, "finite number"),
        ({"params": {"drag": 1, "speed": 1}}, "both a state and a parameter"),
        ({"box": None}, "needs a range for 'speed'"),
        ({"box": {"sped": (0, 1)}}, "Did you mean 'speed'"),
        ({"box": {"speed": (1, 1)}}, "is empty"),
        ({"populations": ["speed"]}, "never negative"),
        ({"populations": ["angle"]}, "as a population and as an angle"),
        ({"forcing_period": 0}, "must be positive"),
    ],
)
def test_a_faulty_model_is_refused_at_once(changes, words):
    with pytest.raises(bs.InputError, match=words):
        model(**changes)
