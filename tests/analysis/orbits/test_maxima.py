"""Maxima along orbits, against closed forms and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import basinscope as bs
from basinscope.analysis.orbits import maxima
from basinscope.models.system import system_of


def _driven(t, state, p):
    """x follows cos t + a cos(k t + phase) exactly, the population n is exp(depth (x - 2)), and the angle turns."""
    x, n, _, level = state
    angle = p["k"] * t + p["phase"]
    rate = -jnp.sin(t) - p["a"] * p["k"] * jnp.sin(angle) + jnp.cos(t) + p["a"] * jnp.cos(angle) - x
    return [rate, n * p["depth"] * rate, 1.0, 3 - level]


DRIVEN = system_of(
    bs.Model(
        _driven,
        ["x", "n", "angle", "level"],
        {"a": 0.0, "k": 2.0, "phase": 0.0, "depth": 1.0},
        {"x": (-2, 2), "n": (0, 1), "angle": (-np.pi, np.pi), "level": (0, 5)},
        populations=["n"],
        angles=["angle"],
        forcing_period=2 * np.pi,
    )
)


def driven(thetas, column):
    thetas = np.array(thetas, float)
    a, _, phase, depth = thetas.T
    x = 1 + a * np.cos(phase)
    starts = np.column_stack([x, np.exp(depth * (x - 2)), 0 * x, 3 + 0 * x])
    return list(
        maxima.on_cycles(DRIVEN, thetas, starts, np.full(len(x), 2 * np.pi), maxima.state_probe(DRIVEN, column))
    )


def test_every_maximum_of_a_period_is_found_once_however_low_the_population():
    rng = np.random.default_rng(0)
    count = 40  # more than one call's lanes
    thetas = np.column_stack([rng.random(count), rng.integers(2, 9, count), rng.uniform(0, 6, count), [40] * count])
    t = np.linspace(0, 2 * np.pi, 200_000, endpoint=False)
    for (a, k, phase, depth), x, n in zip(thetas, driven(thetas, 0), driven(thetas, 1)):
        wave = np.cos(t) + a * np.cos(k * t + phase)
        expected = np.sort(wave[(wave > np.roll(wave, 1)) & (wave > np.roll(wave, -1))])[::-1]
        assert x.per_period == n.per_period == len(expected)
        np.testing.assert_allclose(x.heights, expected, atol=1e-6)
        np.testing.assert_allclose(np.log(n.heights), depth * (expected - 2), atol=1e-5)


def test_equal_maxima_are_listed_once_and_counted_apart():
    # With c = cos t, the wave is 4 c^3 - 2 c. It peaks at t = 0, where the orbit begins, and twice where c^2 = 1/6.
    (found,) = driven([[1, 3, 0, 1]], 0)
    assert found.per_period == 3
    np.testing.assert_allclose(found.heights, [2, 4 / 3 / np.sqrt(6)], atol=1e-7)


def test_a_rotation_has_no_maximum_and_a_state_at_rest_has_its_level():
    (turning,) = driven([[1, 3, 0, 1]], column=2)
    (resting,) = driven([[1, 3, 0, 1]], column=3)
    assert turning.complete and not len(turning.heights)
    assert resting.heights.tolist() == [3] and resting.per_period == 0


@pytest.mark.slow
def test_the_spike_of_a_stiff_cycle():
    def oregonator(t, state, p=None):
        x, y, z = state
        return [77.27 * (y + x - x * y - 8.375e-6 * x**2), (z - y - x * y) / 77.27, 0.161 * (x - z)]

    model = bs.Model(oregonator, ["x", "y", "z"], box=dict.fromkeys("xyz", (0, 10)), populations=["x", "y", "z"])
    start = np.array([[4, 1.331391, 2.852348]])
    period = 302.85805
    events = [lambda t, state, i=i: oregonator(t, state)[i] for i in range(3)]
    run = solve_ivp(oregonator, (0, period), start[0], "Radau", events=events, rtol=1e-9, atol=1e-9)
    for column in range(3):
        (found,) = maxima.on_cycles(
            system_of(model), np.zeros((1, 0)), start, np.array([period]), maxima.state_probe(system_of(model), column)
        )
        assert found.heights == pytest.approx([run.y_events[column][:, column].max()], rel=1e-5)
