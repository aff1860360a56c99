"""Delay equations. Values are closed forms, or were computed by collocation and by jitcdde."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from outcomes import kinds, reasons
from scipy.special import lambertw

import basinscope as bs
from basinscope.analysis.delays import lines
from basinscope.models.precision import in_float64


def example(name):
    return bs.load_model(Path(__file__).parents[3] / "examples" / f"{name}.toml")


def scalar(rate, box=(-1, 1), **options):
    def field(t, y, p):
        return rate(y[0], p["u"])

    return bs.Model(field, ["x"], {"tau": 1.0}, {"x": box}, delays={"u": ("x", "tau")}, **options)


@pytest.mark.parametrize("share", [0, 0.3, 1])
@in_float64
def test_a_line_delays_an_exponential(share):
    growth = 0.2 + 3j
    order = 18
    z = np.linalg.solve(growth * np.eye(order) - lines.transport_matrix(order), -growth * np.eye(order)[0])
    for weights in (lines.weights(share, order), lines.weights_on_arrays(jnp.asarray(share, float), order)):
        np.testing.assert_allclose(1 + np.asarray(weights) @ z, np.exp(-growth * share), rtol=1e-10)


def test_the_roots_are_lamberts():
    taus = np.array([0.05, 1, 3, 40])
    found = bs.equilibria(scalar(lambda x, u: -0.3 * x - u), {"tau": taus}).isel(equilibrium=0)
    for tau, roots in zip(taus, found.eigenvalues.values):
        true = np.array([lambertw(-tau * np.exp(0.3 * tau), k) / tau - 0.3 for k in range(-9, 9)])
        roots = roots[~np.isnan(roots)]
        assert len(roots) >= 2
        np.testing.assert_allclose(roots.real, np.sort(true.real)[::-1][: len(roots)], rtol=1e-6)


def test_stability_switches():
    tau = np.linspace(0, 16, 161)
    found = bs.equilibria(example("delayed_predation"), {"tau": tau})
    stable = found.stable.values[:, found.label.values == "coexistence"].ravel()
    turns = tau / np.pi
    np.testing.assert_array_equal(stable, np.searchsorted([1 / 2, 15 / 8, 5 / 2, 35 / 8, 9 / 2], turns) % 2 == 0)


def test_an_unstable_root_of_high_frequency_is_found():
    """x'' + 0.1 x' + x = 0.2 x(t - tau) has a loop gain of 2 at its resonance, and so a long delay destabilises it."""

    def field(t, y, p):
        return [y[1], -0.1 * y[1] - y[0] + 0.2 * p["u"]]

    model = bs.Model(field, ["x", "v"], {}, {"x": (-1, 1), "v": (-1, 1)}, delays={"u": ("x", 150)})
    root = bs.equilibria(model).eigenvalues.values.ravel()[0]
    assert root.real > 0 and abs(root**2 + 0.1 * root + 1 - 0.2 * np.exp(-150 * root)) < 1e-6


@pytest.mark.long
def test_hutchinsons_cycles_and_their_store(tmp_path):
    model = example("hutchinson")
    params = [{"r": r, "tau": tau} for r, tau in [(2, 0), (1, 1), (1.6, 1), (2, 1)]]
    bs.sweep(model, params, samples=4, store=tmp_path / "s.zarr")
    ds = bs.open(tmp_path / "s.zarr")
    first = ds.isel(attractor=0)
    assert ds.state.values.tolist() == ["x"] and (ds.basin == 0).all() and first.kind.values.tolist() == [1, 2, 3, 3]
    np.testing.assert_allclose(first.lyapunov[:2], [-2, lambertw(-1).real], rtol=1e-8)
    np.testing.assert_allclose(first.period[2:], [4.02040041, 4.40274365], rtol=1e-7)
    np.testing.assert_allclose(first.state_min[2:, 0], [0.6384232, 0.06852959], rtol=1e-5)
    np.testing.assert_allclose(bs.peaks(model, ds, "x").peak.values.ravel(), [1, 1, 1.424371, 2.901815], rtol=1e-5)
    np.testing.assert_allclose(bs.observe(model, ds, {"twice": "2*x"}).quantity_mean, 2, rtol=1e-5)
    with pytest.raises(bs.InputError, match="history"):
        bs.sweep(model, params, samples=4, store=tmp_path / "s.zarr", history=lambda t, y, p: y * jnp.exp(t))


@pytest.mark.long
def test_starts_on_unstable_equilibria_stay_there():
    ds = bs.sweep(example("hutchinson"), initial=[0.0, 1.0])
    assert kinds(ds) == ["node"] and ds.face_only.item() and reasons(ds) == {"near_saddle"}


@pytest.mark.long
def test_a_history_decides_the_basin():
    model = scalar(lambda x, u: -x + 2.5 * u**2 / (1 + u**2), (0, 3), populations=["x"])
    for history, ends in ((None, [0, 0, 2]), (lambda t, y, p: y - 4 * t, [2, 2, 2])):
        ds = bs.sweep(model, {"tau": 2}, [0.4, 0.499, 0.501], history=history)
        np.testing.assert_allclose(ds.attractor_state.values[ds.basin.values, 0], ends, atol=1e-9)


@pytest.mark.slow
def test_a_delay_that_no_order_resolves_gives_no_label():
    """The equilibrium is unstable, but stable in every flow that stands for the equation."""

    def field(t, y, p):
        return [y[1], -0.1 * y[1] - y[0] + 0.2 * jnp.tanh(p["u"])]

    model = bs.Model(field, ["x", "v"], {}, {"x": (-1, 1), "v": (-1, 1)}, delays={"u": ("x", 1000)})
    ds = bs.sweep(model, samples=2)
    assert not kinds(ds) and set(reasons(ds)) == {"history_unresolved"}


@pytest.mark.slow
def test_mackey_and_glass():
    model = example("mackey_glass")
    spectrum = bs.sweep(model, {"tau": [17, 30]}, samples=4).lyapunov_spectrum.values[:, 0, :3]
    np.testing.assert_allclose(spectrum, [[0.00512, 0, -0.0387], [0.00706, 0.0021, 0]], rtol=0.05)
    found = bs.cycles(model, "tau", (4, 16)).bifurcation_value
    np.testing.assert_allclose(found, [4.7081962894, 13.2492153, 15.7929619], rtol=1e-6)


@pytest.mark.long
def test_the_hopf_curve_over_a_delay_and_a_rate():
    curves = bs.bifurcation_curves(example("hutchinson"), {"tau": (0, 2), "r": (0.5, 3)}, effort=2)
    assert curves.sizes["point"] > 5 and curves.state.values.tolist() == ["x"]
    np.testing.assert_allclose(curves.value.prod("parameter"), np.pi / 2, rtol=1e-7)


@pytest.mark.long
def test_simulate_from_a_function():
    model = scalar(lambda x, u: -np.pi / 2 * u)
    run = bs.simulate(model, [1.0], 8, points=17, history=lambda t, y, p: y * jnp.cos(np.pi / 2 * t))
    np.testing.assert_allclose(run.trajectory.values.ravel(), np.cos(np.pi / 2 * run.time.values), atol=1e-7)


def test_refusals():
    model = example("hutchinson")
    calls = {
        "cannot be negative": lambda: bs.sweep(model, {"tau": [-1, 1]}),
        "has delays": lambda: bs.basin_stability(model, {"x": 1}, {"kick": {"x": (0, 1)}}),
        "with delays": lambda: bs.conservation_laws(model),
        "pass that as history": lambda: bs.simulate(model, np.cos),
        "jax.numpy": lambda: bs.simulate(model, history=lambda t, y, p: np.cos(t)),
        "falls to": lambda: bs.simulate(model, history=lambda t, y, p: y + 9 * t),
        "no delays": lambda: bs.simulate(example("rossler"), history=lambda t, y, p: y),
        "only in a model's equations": lambda: bs.observe(model, bs.equilibria(model), {"u": "x(t - 1)"}),
    }
    for words, call in calls.items():
        with pytest.raises(bs.InputError, match=words):
            call()


@pytest.mark.slow
def test_an_oscillation_that_outgrows_the_lines_gets_no_label():
    """By jitcdde the first start settles, and the second swings by 18, 44 and 217 around t = 0, 200 and 1,400."""
    ds = bs.sweep(example("delayed_predation"), {"tau": 7}, [[0.651, 1.243], [1.23, 2.892]])
    assert ds.basin.values[0] == 0 > ds.basin.values[1] and kinds(ds) == ["spiral"]


@pytest.mark.long
def test_tiles_agree_on_twin_cycles():
    """Each half of the line holds a cycle of Hutchinson's equation, and the many starts are labelled in tiles."""
    model = scalar(lambda x, u: x * (1 - u**2), (-2, 2))
    ds = bs.sweep(model, initial={"x": np.linspace(-1.3, 1.3, 2**14)}, workers=1)
    assert kinds(ds) == ["cycle", "cycle"]
    np.testing.assert_allclose(ds.period, 4.40274365, rtol=1e-6)
    np.testing.assert_array_equal(np.sign(ds.state_mean.values[ds.basin.values, 0]), np.sign(ds.initial_x))
