"""Sweeps of maps. Values are closed forms, or were computed by 30-digit Newton and by long runs in NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from jumping import delayed_logistic, example, logistic, map_of
from outcomes import ends, from_start, kinds, only, reasons, words

import basinscope as bs


@pytest.mark.parametrize(
    ("r", "kind", "period", "exponent"),
    [(2.5, "node", np.nan, np.log(0.5)), (3.2, "cycle", 2, np.log(0.4)), (4, "chaos", np.nan, np.log(2))],
)
def test_the_logistic_map(r, kind, period, exponent):
    ds = bs.sweep(logistic(), {"r": r}, samples=16)
    assert kinds(ds) == [kind] and (ds.basin == 0).all()
    np.testing.assert_allclose([ds.period.item(), ds.lyapunov.item()], [period, exponent], rtol=0.01)


def test_periods_are_those_of_plain_iteration():
    r = np.concatenate([np.random.default_rng(0).uniform(2.8, 3.569, 24), [3.5699, 3.739, 3.83, 3.8456]])
    x = np.full(len(r), 0.5)
    orbit = np.array([x := r * x * (1 - x) for _ in range(100_000)])
    expected = 1 + (np.abs(orbit[-2:-300:-1] - orbit[-1]) < 1e-11).argmax(axis=0)
    ds = bs.sweep(logistic(), {"r": np.sort(r)}, samples=8)
    assert (ds.n_attractors == 1).all() and (ds.basin == 0).all() and expected.max() == 128
    np.testing.assert_array_equal(ds.period.fillna(1).values[:, 0], expected[np.argsort(r)])


def test_banded_chaos_is_one_attractor():
    ds = bs.sweep(logistic(), {"r": 3.58}, samples=64)
    assert kinds(ds) == ["chaos"] and (ds.basin == 0).all()
    top = 3.58 / 4
    np.testing.assert_allclose([ds.state_min.item(), ds.state_max.item()], [3.58 * top * (1 - top), top], atol=1e-4)


@pytest.mark.parametrize("r", [1, 3])
def test_a_creeping_orbit_at_a_bifurcation_is_no_family(r):
    ds = bs.sweep(logistic(), {"r": r}, samples=4)
    assert set(kinds(ds)) <= {"node"}


@pytest.mark.parametrize("image", [lambda x: 2 * jnp.minimum(x, 1 - x), lambda x: 2 * x % 1])
def test_rounding_does_not_pass_for_a_cycle(image):
    ds = bs.sweep(map_of(image, {"x": (0, 1)}), initial={"x": np.arange(1, 32) / 32})
    assert kinds(ds) == ["chaos"] and (ds.basin == 0).all()
    assert ds.lyapunov.item() == pytest.approx(np.log(2))


def test_a_whole_number_stays_whole():
    halfway = map_of(lambda x: (x + 5 * (jnp.floor(x) >= 1)) / 2, {"x": (0, 6)})
    np.testing.assert_allclose(ends(bs.sweep(halfway, initial={"x": [0.999, 1]})).ravel(), [0, 5], atol=1e-9)


def test_henons_exponents():
    chaos = only(bs.sweep(example("henon"), samples=16), "chaos")
    np.testing.assert_allclose(chaos.lyapunov_spectrum, [0.41922, -1.62319], rtol=0.02)


def test_henons_shares_where_a_cycle_and_chaos_coexist():
    ds = bs.sweep(example("henon"), {"a": 1.07}, samples=4096)
    assert kinds(ds) == ["chaos", "cycle"] and only(ds, "cycle").period == 6
    shares = [only(ds, "chaos").fraction, only(ds, "cycle").fraction, ds.fraction_diverged]
    np.testing.assert_allclose(shares, [0.751, 0.227, 0.022], atol=0.015)


def test_an_invariant_circle_and_its_locking():
    ds = bs.sweep(delayed_logistic(), {"r": [1.8, 2.1, 2.19]}, samples=8)
    assert words(ds.kind)[:, 0].tolist() == ["spiral", "torus", "cycle"] and ds.period[2, 0] == 7
    np.testing.assert_allclose(ds.lyapunov_spectrum[1, 0], [0, -0.12677], atol=1e-3)


def test_a_population_dies_out_or_turns_negative():
    model = logistic(populations=["x"])
    assert not ends(bs.sweep(model, {"r": 0.8}, samples=4), "survives").any()
    assert reasons(bs.sweep(model, {"r": 4.5}, samples=4)) == {"negative_population"}
    assert bs.sweep(logistic(), {"r": 4.5}, samples=4).fraction_diverged == 1


def test_an_underflow_is_no_extinction():
    """From its peak of 137 it falls to exp(-1083). Its mean is 1 all the same."""
    ricker = map_of(lambda x: x * jnp.exp(8 * (1 - x)), {"x": (0, 3)}, populations=["x"])
    ds = bs.sweep(ricker, samples=8)
    assert ends(ds, "survives").all()
    np.testing.assert_allclose(ends(ds), 1, rtol=0.02)


def test_a_map_that_keeps_areas_has_no_attractor():
    def standard(t, y, p):
        kicked = y[1] + 1.2 * jnp.sin(y[0])
        return [y[0] + kicked, kicked]

    ds = bs.sweep(bs.Model(standard, ["q", "p"], angles=["q", "p"], discrete=True), initial=[[0.1, 0], [3, 0]])
    assert kinds(ds) == ["neutral_orbits"] and ds.start_lyapunov[0] > 0.1 and ds.start_lyapunov[1] == 0


def test_a_map_that_changes_with_time():
    def field(t, y, p):
        return y / 2 + jnp.cos(np.pi * t)

    _, cycle = from_start(bs.Model(field, ["x"], box={"x": (-2, 2)}, discrete=True, forcing_period=2), [1])
    assert cycle.period == 2 and cycle.attractor_state.item() == pytest.approx(-2 / 3)
    with pytest.raises(bs.InputError, match="whole number"):
        bs.sweep(bs.Model(field, ["x"], box={"x": (-2, 2)}, discrete=True, forcing_period=2.5))


def test_a_weakly_damped_spiral_is_no_cycle_of_period_one():
    """The delayed logistic map spirals in to its fixed point for r from 5/4 to 2."""
    ds = bs.sweep(delayed_logistic(), {"r": np.linspace(1.95, 1.998, 97)}, {"x": [0.3, 0.45, 0.6], "y": 0.5})
    assert {kind for at in range(97) for kind in kinds(ds.isel(r=at))} == {"spiral"}
