"""Starts that get no attractor say why. Each case has a neighbour that does get one, so that giving up cannot pass."""

import jax.numpy as jnp
import numpy as np
import pytest
from outcomes import kinds, model_of, reasons, words

import basinscope as bs


@pytest.fixture(scope="module")
def circle():
    """r' = r (mu - r^2), turning at the rate `speed`."""

    def field(x, y, mu, speed):
        growth = mu - x * x - y * y
        return [speed * (growth * x - y), speed * (growth * y + x)]

    return model_of(field, {"x": (-2, 2), "y": (-2, 2)}, {"mu": 1.0, "speed": 1.0})


def test_an_orbit_that_has_not_had_the_steps_to_settle_is_still_moving(circle):
    start = np.array([[1e-3, 0]])  # it needs a time of 700, which is over a hundred laps, to reach the cycle
    hurried = bs.sweep(circle, {"mu": 0.01}, initial=start, max_steps=128)
    assert words(hurried.basin).tolist() == ["unresolved"] and reasons(hurried) == {"still_moving"}
    patient = bs.sweep(circle, {"mu": 0.01}, initial=start)
    assert kinds(patient) == ["cycle"] and patient.state_max.values[0] == pytest.approx([0.1, 0.1], rel=1e-4)


def test_a_motion_faster_than_any_step_fails(circle):
    start = np.array([[0.5, 0]])
    ds = bs.sweep(circle, {"speed": 1e70}, initial=start)
    assert words(ds.basin).tolist() == ["failed"] and reasons(ds) == {"step_too_small"}
    assert bs.sweep(circle, {"speed": 1e30}, initial=start).period.item() == pytest.approx(
        2e-30 * np.pi, rel=1e-6, abs=0
    )


def test_a_population_that_cannot_come_back_in_time_has_crashed():
    # From 1e-200 it needs a time of 4e6, and the forcing allows no step much longer than 1.
    def field(t, y, p):
        return [y[0] * (1e-4 - y[0]), -y[1] + 1e-6 * jnp.cos(t)]

    model = bs.Model(field, ["n", "x"], box={"n": (0, 1), "x": (-1, 1)}, populations=["n"], forcing_period=2 * np.pi)
    ds = bs.sweep(model, initial=np.array([[1e-200, 0], [1e-4, 0]]))
    assert words(ds.basin).tolist() == ["unresolved", ""] and reasons(ds) == {"crashed"}
    assert ds.state_mean.values[0, 0] == pytest.approx(1e-4)


@pytest.mark.long
def test_an_orbit_that_chatters_on_a_jump_without_a_layer_is_switching():
    # Both sides of x = 0 point towards it. The jump gets a layer, unless the field has over 12 surfaces.
    box = {"x": (-0.4, 0.4), "y": (-1, 1)}
    start = np.array([[0.2, 0.3]])
    stairs = np.linspace(0.4, 0.9, 16)
    ds = bs.sweep(model_of(lambda x, y: [x - 0.5 * jnp.sign(x), 1.0 * (y > stairs).sum()], box), initial=start)
    assert words(ds.basin).tolist() == ["unresolved"] and reasons(ds) == {"switching"}
    ds = bs.sweep(model_of(lambda x, y: [x - 0.5 * jnp.sign(x), 0 * y], box), initial=start)
    assert kinds(ds) == ["equilibrium_line"] and ds.attractor_state.values[0] == pytest.approx([0, 0.3], abs=1e-5)


def test_starts_beyond_the_most_attractors_that_a_point_can_list_are_too_many(monkeypatch):
    # Each whole number is a node. Only the starts can find those that lie far outside the box.
    model = model_of(lambda x: [-jnp.sin(2 * np.pi * x)], {"x": (-0.4, 0.4)})
    starts = 10.1 + 3 * np.arange(4.0)[:, None]
    unlimited = bs.sweep(model, initial=starts)
    assert (unlimited.basin >= 0).all()

    monkeypatch.setattr("basinscope.analysis.attractors.register.MOST_ATTRACTORS", unlimited.sizes["attractor"] - 2)
    ds = bs.sweep(model, initial=starts)
    labelled = ds.basin.values >= 0
    assert labelled.sum() == 2 and reasons(ds) == {"too_many"}
    np.testing.assert_allclose(ds.state_mean.values[ds.basin.values[labelled]], starts[labelled] - 0.1)


@pytest.mark.parametrize(("allee", "expected"), [(1, []), (0, ["equilibrium_line"])])
def test_a_trace_under_a_weak_allee_effect_is_not_on_a_line_of_equilibria(allee, expected):
    # From 1e-15, n needs a time of 1e15 to come back. Without its growth, every n is at rest.
    def field(t, y, p):
        return [p["allee"] * y[0] ** 2 * (1 - y[0]), -(1 + jnp.cos(t)) * y[1]]

    box = {"n": (0, 1), "m": (0, 1)}
    model = bs.Model(field, list(box), {"allee": 1.0}, box, populations=list(box), forcing_period=2 * np.pi)
    ds = bs.sweep(model, {"allee": allee}, initial=np.array([[1e-15, 0.5]]), max_steps=2**14)
    assert kinds(ds) == expected and (ds.basin < 0) == (not expected)
