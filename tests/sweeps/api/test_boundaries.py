"""Phase planes and edge states, against closed forms, the literature and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from sheared import sheared
from solvable import RING

import basinscope as bs


@pytest.fixture(scope="module")
def parabola(tmp_path_factory):
    model = sheared(tmp_path_factory.mktemp("sheared"))
    return model, bs.sweep(model, {"c": [0.25]}, {"x": np.linspace(-2, 2, 12), "y": np.linspace(-1, 1, 10)})


@pytest.fixture(scope="module")
def plane(parabola):
    return bs.phase_plane(*parabola)


def finite(line):
    return line.dropna(line.dims[0]).values.T


def test_the_separatrix_is_the_parabola(plane):
    x, y = finite(plane["stable_manifold"])
    np.testing.assert_allclose(x, 0.25 + y**2, atol=1e-6)
    assert y.min() < -1 and y.max() > 1


def test_the_nullclines_are_where_the_rates_vanish(plane):
    x, y = finite(plane["nullcline_x"])
    u = x - 0.25 - y**2
    assert np.abs(u - u**3 - 4 * y**2).max() < 1e-3 and u.min() < -1.5 and u.max() > 0.99
    x, y = finite(plane["nullcline_y"])
    assert np.abs(y).max() < 1e-12 and np.ptp(x) == 4


def test_the_figure_has_the_manifold_and_names_every_line(plane):
    ax = bs.plot.phase_plane(plane, x="y").axes[0]
    texts = {text.get_text() for text in ax.get_legend().texts}
    assert texts >= {
        "flow",
        "nullcline x' = 0",
        "nullcline y' = 0",
        "stable manifold of a saddle",
        "saddle",
        "stable node",
    }
    y, x = ax.lines[2].get_data()
    np.testing.assert_array_equal(np.column_stack([x, y]), plane["stable_manifold"])
    assert ax.get_xlabel() == "y"


def test_the_edge_of_two_nodes_is_their_saddle(parabola):
    edge = bs.edge_state(*parabola)
    assert edge["edge_label"] == "saddle at (0.25, 0)" and edge["edge_growth_rate"] == pytest.approx(1)
    legend = bs.plot.edge_state(edge).axes[0].get_legend()
    assert legend.texts[-1].get_text() == "edge state: saddle at (0.25, 0)"


@pytest.mark.parametrize(("between", "u"), [((0, 1), -1), ((1, "diverged"), 1)])
@pytest.mark.long
def test_the_edges_of_a_ring_are_its_unstable_cycles(between, u):
    edge = bs.edge_state(RING, bs.sweep(RING, {"w": 2}, [[0.1, 0.0], [1.0, 0.0], [2.0, 0.0]]), between)
    squared = 1 + 0.2 * u
    np.testing.assert_allclose((edge["edge_orbit"] ** 2).sum("state"), squared, atol=1e-6)
    assert edge["edge_label"] == "unstable cycle of period 3.14159"
    assert edge["edge_growth_rate"] == pytest.approx(2 * squared / 0.2 * 0.5 / 2**1.5, rel=1e-4)


def test_kleptoparasitism_has_a_saddle_and_a_saddle_cycle_around_its_cycle():
    model = bs.load_model("kleptoparasitism")
    ds = bs.sweep(model, samples=64)
    assert ds["state_mean"].sel(state="x").values[:2].round(4).tolist() == [1, 4.7157]
    np.testing.assert_allclose(bs.edge_state(model, ds, (0, 2))["edge_state"], [1.13748562, 8.43964227, 1.14571353])
    edge = bs.edge_state(model, ds, (2, 1))  # AUTO-07p's values
    assert edge["edge_period"] == pytest.approx(12.069184, abs=1e-6)
    assert edge["edge_multiplier"] == pytest.approx(976.1, abs=0.1)
    with pytest.raises(bs.InputError, match=r"2 \(cycle, period 9.19\)"):
        bs.edge_state(model, ds)
    with pytest.raises(bs.InputError, match="needs two states"):
        bs.phase_plane(model, ds)


def test_bad_input(parabola):
    model, ds = parabola
    with pytest.raises(bs.InputError, match="grid of starts in both"):
        bs.phase_plane(model, ds.isel(initial_y=0))
    with pytest.raises(bs.InputError, match="which two"):
        bs.edge_state(model, ds, (0, 0))
    with pytest.raises(bs.InputError, match="one parameter point"):
        bs.edge_state(model, ds.isel(c=[0, 0]))
    with pytest.raises(bs.InputError, match="model that was swept"):
        bs.edge_state(RING, ds)


@pytest.mark.slow
def test_a_pendulum_is_parted_by_the_manifold_of_its_saddle(tmp_path):
    def field(t, s, p=None, sin=jnp.sin):
        return [s[1], 0.5 - 0.1 * s[1] - sin(s[0])]

    model = bs.Model(field, ["th", "w"], box={"th": (-np.pi, np.pi), "w": (-6, 8)}, angles=["th"], name="pendulum")
    ds = bs.sweep(model, initial={"th": np.linspace(-np.pi, 3 * np.pi, 120), "w": np.linspace(-6, 8, 80)})
    np.testing.assert_allclose(bs.edge_state(model, ds)["edge_state"], [5 * np.pi / 6, 0], atol=1e-9)
    plane = bs.phase_plane(model, ds)
    bs.plot.phase_plane(plane, path=tmp_path / "pendulum.png")
    line = finite(plane["stable_manifold"]).T
    for start in line[np.abs(line[:, 1]) < 6][::200]:
        path = solve_ivp(field, (0, 40), start, "DOP853", args=(None, np.sin), rtol=1e-11, atol=1e-11, max_step=0.1).y
        assert np.hypot(np.sin((path[0] - 5 * np.pi / 6) / 2), path[1]).min() < 0.01


@pytest.mark.slow
def test_the_edge_of_a_forced_oscillator_is_a_saddle_cycle():
    def field(t, s, p=None, cos=jnp.cos):
        return [s[1], 0.3 * cos(1.4 * t) - 0.1 * s[1] - s[0] - 0.5 * s[0] ** 3]

    model = bs.Model(field, ["x", "v"], box={"x": (-3, 3), "v": (-3, 3)}, forcing_period=2 * np.pi / 1.4)
    edge = bs.edge_state(model, bs.sweep(model, samples=64))
    assert edge["edge_period"] == pytest.approx(2 * np.pi / 1.4)

    def lap(start):
        span = (0, 2 * np.pi / 1.4)
        return solve_ivp(field, span, start, "DOP853", args=(None, np.cos), rtol=1e-12, atol=1e-12).y[:, -1]

    state = edge["edge_state"].values
    np.testing.assert_allclose(lap(state), state, atol=1e-6)
    monodromy = [(lap(state + nudge) - lap(state - nudge)) / 2e-5 for nudge in 1e-5 * np.eye(2)]
    assert edge["edge_multiplier"] == pytest.approx(np.abs(np.linalg.eigvals(monodromy)).max(), rel=1e-4)


@pytest.mark.slow
def test_equal_competitors_are_parted_by_the_diagonal_on_logarithmic_axes(tmp_path):
    def field(t, s, p):
        return [s[0] * (1 - s[0] - 2 * s[1]), s[1] * (1 - s[1] - 2 * s[0])]

    model = bs.Model(field, ["x", "y"], box={"x": (0, 2), "y": (0, 2)}, populations=["x", "y"], name="competition")
    ds = bs.sweep(model, initial={"x": np.geomspace(1e-3, 2, 60), "y": np.linspace(0, 2, 61)})
    plane = bs.phase_plane(model, ds)
    bs.plot.phase_plane(plane, path=tmp_path / "competition.png")
    x, y = finite(plane["stable_manifold"])
    np.testing.assert_allclose(x, y, rtol=1e-6)
    assert x.min() < 1e-3 and x.max() > 2
    x, y = finite(plane["nullcline_y"])
    np.testing.assert_allclose(y + 2 * x, 1, atol=1e-3)
    np.testing.assert_allclose(bs.edge_state(model, ds)["edge_state"], 1 / 3)
