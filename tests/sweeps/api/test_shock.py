"""Smallest shock, return time and basin entropy of real sweeps, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.stats import entropy

import basinscope as bs
from basinscope.sweeps.api.shock import ShockStatus


def rings(t, y, p):
    """A spiral at the origin, an unstable circle of radius a, and a stable one of radius 1; all stretched by s in v."""
    u, v = y[0], y[1] / p["s"]
    square = u**2 + v**2
    growth = (square - p["a"] ** 2) * (1 - square)
    return [growth * u - v, p["s"] * (growth * v + u)]


def rivals(t, y, p):
    """Symmetric competition: for c > 1 the diagonal parts the two winners, and for c < 1 both always persist."""
    return y * (1 - y - p["c"] * y[::-1])


RINGS = bs.Model(rings, ["u", "v"], {"a": 0.4, "s": 2.0}, {"u": (-1.5, 1.5), "v": (-3, 3)})
RIVALS = bs.Model(rivals, ["x", "y"], {"c": 2.0}, {"x": (0, 1.5), "y": (0, 1.5)}, populations=["x", "y"])


@pytest.fixture(scope="module")
def ringed():
    return bs.sweep(RINGS, {"a": [0.4, 0.7]}, samples=32)


def of_kind(ds, kind):
    return ds.isel(attractor=(ds.kind == kind).argmax("attractor"))


@pytest.mark.long
def test_return_time(ringed):
    measures, a = bs.resilience(ringed), ringed.a.values
    assert of_kind(measures, 2).return_time.values == pytest.approx(1 / a**2)
    assert of_kind(measures, 3).return_time.values == pytest.approx(1 / (2 * (1 - a**2)), rel=1e-4)


def test_shocks_cross_an_ellipse_at_its_narrowest(ringed):
    shocks, a = bs.smallest_shock(RINGS, ringed), ringed.a.values
    spiral, cycle = of_kind(shocks, 2), of_kind(shocks, 3)
    assert (shocks.shock_status == ShockStatus.FOUND).all()
    assert spiral.shock_size.values == pytest.approx(a, rel=1e-3)
    assert cycle.shock_size.values == pytest.approx(1 - a, rel=1e-3)
    np.testing.assert_allclose(abs(spiral.shock_direction), [[1, 0]] * 2, atol=0.03)
    np.testing.assert_allclose(cycle.shock_direction * np.sign(cycle.shock_origin[:, 0]), [[-1, 0]] * 2, atol=0.05)
    np.testing.assert_array_equal(spiral.shock_outcome, cycle.attractor)


@pytest.mark.long
def test_a_cycle_is_struck_at_any_phase_where_the_forcing_is_off():
    def driven(t, y, p):
        return jnp.array(rings(t, y, p)) + p["push"] * jnp.cos(t)

    model = bs.Model(driven, RINGS.states, RINGS.params | {"push": 0}, RINGS.box, forcing_period=2 * np.pi)
    shocks = bs.smallest_shock(model, bs.sweep(model, initial={"u": 0, "v": 2}), rays=16)
    assert of_kind(shocks, 3).shock_size == pytest.approx(1 - 0.4, rel=1e-3)


def test_scale_and_a_selected_point(ringed):
    shocks = bs.smallest_shock(RINGS, ringed.sel(a=0.4), scale={"v": 8})
    spiral = of_kind(shocks, 2)
    assert spiral.shock_size == pytest.approx(0.8 / 8, rel=1e-3)
    assert abs(spiral.shock_size * spiral.shock_direction).values == pytest.approx([0, 0.8], abs=0.01)


@pytest.mark.long
def test_an_absent_rival_is_brought_in_and_coexistence_has_no_exit():
    ds = bs.sweep(RIVALS, {"c": [0.5, 2.0]}, samples=64)
    shocks = bs.smallest_shock(RIVALS, ds)
    assert shocks.shock_status.values.tolist() == [
        [ShockStatus.OUT_OF_REACH, ShockStatus.NONE],
        [ShockStatus.FOUND] * 2,
    ]
    np.testing.assert_allclose(shocks.shock_size, [[np.inf, np.nan], [0.5**0.5] * 2], rtol=1e-3)
    np.testing.assert_allclose((shocks.shock_origin + shocks.shock_size * shocks.shock_direction)[1], 0.5, atol=0.01)
    np.testing.assert_allclose(bs.resilience(ds).extinction_chance, [[0, 0], [0.5, 0.5]], atol=0.1)


def test_an_attractor_of_a_face_takes_no_shock():
    ds = bs.sweep(RIVALS, {"c": 0.5}, {"x": [0.3, 0.6], "y": 0})
    shocks = bs.smallest_shock(RIVALS, ds).isel(attractor=ds.face_only.values)
    assert (shocks.shock_status.item(), shocks.shock_size.item()) == (ShockStatus.FACE_ONLY, 0)


def test_shocks_that_do_not_resolve_are_not_called_safe():
    ds = bs.sweep(RIVALS, {"c": 0.5}, samples=8)
    shocks = bs.smallest_shock(RIVALS, ds.assign_attrs(settings=ds.attrs["settings"] | {"max_steps": 1}))
    assert shocks.shock_status.item() == ShockStatus.UNCERTAIN
    assert np.isnan(shocks.shock_size.item())


@pytest.mark.long
def test_under_forcing_the_shock_strikes_at_phase_zero():
    def shaken(t, y, p):  # w = x - sin(t + 1) obeys w' = w (w - 1/2) (2 - w)
        w = y[0] - jnp.sin(t + 1)
        return [w * (w - 0.5) * (2 - w) + jnp.cos(t + 1)]

    model = bs.Model(shaken, ["x"], {}, {"x": (-1, 4)}, forcing_period=2 * np.pi)
    shocks = bs.smallest_shock(model, bs.sweep(model, samples=16)).sortby("shock_size")
    assert shocks.shock_size.values == pytest.approx([0.5, 1.5], rel=1e-3)
    assert shocks.shock_origin.values.ravel() == pytest.approx(np.sin(1) + np.array([0, 2]), abs=1e-4)


def test_entropy_of_a_diagonal_boundary(tmp_path):
    axis = np.linspace(0.1, 1.4, 40)
    ds = bs.sweep(RIVALS, initial={"x": axis, "y": axis + 0.01}, store=tmp_path / "map.zarr")
    measures = bs.resilience(ds)  # the 8 boxes on the diagonal, of 64, are split 10 : 15
    assert measures.basin_entropy == pytest.approx(entropy([10, 15]) / 8)
    assert measures.uncertainty_exponent == pytest.approx(1)
    with xr.open_dataset(bs.export(ds, tmp_path / "map.nc")) as back:
        xr.testing.assert_equal(back, ds)


def test_bad_input_is_refused(ringed):
    other = bs.Model(lambda t, y, p: -y, RINGS.states, RINGS.params, RINGS.box)
    for model, ds, options, message in [
        (RIVALS, ringed, {}, "states differ"),
        (other, ringed, {}, "equations differ"),
        (RINGS, ringed.sel(a=0.4, drop=True), {}, "lost the value of 'a'"),
        (RINGS, ringed, {"scale": {"vv": 1}}, "Did you mean 'v'"),
        (RINGS, ringed, {"scale": 0}, "positive"),
        (RINGS, ringed, {"rays": 0}, "whole number"),
    ]:
        with pytest.raises(bs.InputError, match=message):
            bs.smallest_shock(model, ds, **options)
