"""Flows with resets. Values are closed forms, or come from shooting with located events at 1e-12."""

import jax.numpy as jnp
import numpy as np
import pytest
from jumping import CHAOTIC_NEURON, ball, example, leaky_neuron
from outcomes import ends, kinds, model_of, only, reasons, words

import basinscope as bs

pytestmark = pytest.mark.long


def last(run):
    return run.trajectory.values[..., -1, :]


def test_a_leaky_neuron_rests_or_fires_and_a_start_beyond_the_threshold_fires_at_once():
    current = np.sort(np.append(np.random.default_rng(0).uniform(1.01, 5, 15), 0.9))
    ds = bs.sweep(leaky_neuron(), {"I": current}, {"v": [0.2, 1.0, 1.4]})
    assert (ds.basin == 0).all() and (ds.n_attractors == 1).all()
    assert words(ds.kind)[:, 0].tolist() == ["node"] + 15 * ["cycle"]
    np.testing.assert_allclose(ds.period[1:, 0], np.log(current[1:] / (current[1:] - 1)), rtol=1e-7)
    np.testing.assert_allclose(ds.state_mean[1:, 0, 0], current[1:] - 1 / ds.period[1:, 0], rtol=1e-6)


def test_izhikevichs_regular_spiking():
    cycle = only(bs.sweep(example("izhikevich"), samples=8), "cycle")
    assert cycle.period == pytest.approx(44.812414, rel=1e-7)
    np.testing.assert_allclose(cycle.attractor_state, [-65, 0.500954], atol=1e-6)


def test_izhikevichs_spiral_beside_a_cycle():
    ds = bs.sweep(example("izhikevich"), {"a": 0.1, "b": 0.26, "c": -60, "d": 0, "I": 0.24}, samples=16)
    assert only(ds, "cycle").period == pytest.approx(38.770624, rel=1e-7) and not reasons(ds)
    assert only(ds, "spiral").state_mean[0] == pytest.approx(-61.386001, rel=1e-7)


def test_izhikevichs_chaos_has_the_saltation_in_its_exponent():
    ds = bs.sweep(example("izhikevich", box={"u": (-120, -80)}), CHAOTIC_NEURON | {"d": -16}, samples=8)
    assert kinds(ds) == ["chaos"] and not reasons(ds)
    assert ds.lyapunov.item() == pytest.approx(0.0984, rel=0.03)  # four standard errors


def test_an_upstroke_that_all_but_blows_up():
    def adex(v, w):
        return [(-10 * (v + 58) + 20 * jnp.exp((v + 50) / 2) + 210 - w) / 200, (2 * (v + 58) - w) / 120]

    spike = {"when": lambda t, y, p: y[0] >= 0, "set": {"V": -46, "w": lambda t, y, p: y[1] + 100}}
    ds = bs.sweep(model_of(adex, {"V": (-70, 0), "w": (0, 400)}, resets=[spike]), samples=8)
    np.testing.assert_allclose(ends(ds, "period"), 138.527037, rtol=1e-7)


def test_a_ball_bounces_once_a_period_or_without_end():
    ds = bs.sweep(ball(), samples=32)
    cycle = only(ds, "cycle")
    assert cycle.period == pytest.approx(2 * np.pi) and reasons(ds) == {"endless_resets"}
    np.testing.assert_allclose(cycle.lyapunov_spectrum, np.log(0.5) / (2 * np.pi), rtol=1e-5)


@pytest.mark.parametrize(("height", "e"), [(1, 0.5), (7.3, 0.5), (1e-6, 0.9), (2, 0), (0, 0.5)])
def test_endless_bounces_stop_at_the_time_at_which_they_accumulate(height, e):
    with pytest.warns(RuntimeWarning, match="endless resets"):
        run = bs.simulate(ball(), [height, 0], 20, {"G": 0, "e": e})
    assert run.time_reached.item() == pytest.approx(np.sqrt(2 * height) * (1 + e) / (1 - e), rel=5e-6, abs=1e-6)
    assert np.nanmin(run.trajectory.sel(state="z")) > -1e-9


def test_the_pests_multiplier():
    ds = bs.sweep(example("pests"), {"T": [2.0, 4.0]}, {"x": [0.0, 1.0], "y": 1.0})
    without = ds.isel(attractor=ds.basin.isel(initial_x=0, drop=True))
    growth = without.lyapunov_spectrum.values * ds["T"].values[:, None]
    np.testing.assert_allclose(np.exp([growth[0, 1], growth[1, 0]]), [0.3027068108, 1.7882858003], rtol=1e-6)
    assert without.face_only.values.tolist() == [False, True]
    assert ds.survives.isel(attractor=ds.basin.isel(initial_x=1, drop=True), state=0).values.tolist() == [False, True]


@pytest.mark.parametrize("gap", [1e-2, 1e-7, -1e-7, -1e-2])
def test_a_graze_counts_just_if_it_touches(gap):
    """x = sin t peaks at 1, once in each turn."""
    touch = {"when": lambda t, y, p: y[0] >= p["level"], "set": {"count": lambda t, y, p: y[2] + 1}}
    box = dict.fromkeys(("x", "v", "count"), (-1, 1))
    model = model_of(lambda x, v, count, _: [v, -x, 0.0], box, {"level": 1.0}, resets=[touch])
    assert last(bs.simulate(model, [0, 1, 0], 6 * np.pi, {"level": 1 - gap}, points=2))[0, 2] == 3 * (gap > 0)


@pytest.mark.parametrize(
    "when", [lambda t, y, p: jnp.sin(y[0]) > 0.999, lambda t, y, p: (t % (2 * np.pi) > 1) & (t % (2 * np.pi) < 1.01)]
)
def test_a_condition_is_seen_although_the_field_allows_any_step(when):
    count = {"when": when, "set": {"count": lambda t, y, p: y[1] + 1}}
    model = model_of(lambda x, count: [1.0, 0.0], {"x": (0, 1), "count": (0, 1)}, resets=[count])
    assert last(bs.simulate(model, [0, 0], 40 * np.pi, points=2))[0, 1] == 20


def test_one_reset_sets_off_another():
    def fires(own, other):
        changes = {own: 0, other: lambda t, y, p: y["xy".index(other)] + 0.3}
        return {"when": lambda t, y, p: y["xy".index(own)] >= 1, "set": changes}

    model = model_of(lambda x, y: [1.0, 1.0], {"x": (0, 1), "y": (0, 1)}, resets=[fires("x", "y"), fires("y", "x")])
    np.testing.assert_allclose(last(bs.simulate(model, [0.9, 0.8], 0.2))[0], [0.4, 0.1], atol=1e-8)


def test_pulses_at_whole_periods_and_within_them():
    """The state at a pulse's time is that just after it."""
    pulses = [
        {"every": 1, "set": {"x": lambda t, y, p: y[0] + 1}},
        {"every": 1, "at": 0.25, "set": lambda t, y, p: y / 2},
    ]
    model = model_of(lambda x: -x, {"x": (0, 3)}, resets=pulses)
    factor = np.exp(-1) / 2
    np.testing.assert_allclose(
        bs.simulate(model, [0], [0, 1, 1.25, 2]).trajectory.values.ravel(), [0, 1, np.exp(-0.25) / 2, 1 + factor]
    )
    np.testing.assert_allclose(ends(bs.sweep(model, samples=4), "attractor_state"), 1 / (1 - factor), rtol=1e-7)


def test_a_sweep_labels_where_a_start_ends_after_a_reset_at_a_given_time():
    kick = {"at": lambda p: p["when"], "set": {"x": lambda t, y, p: y[0] + 0.8}}
    wells = model_of(lambda x, _: x - x**3, {"x": (-2, 2)}, {"when": 1.0}, resets=[kick])
    critical = np.log(0.8**2 * (1 - 0.1**2) / (0.1**2 * (1 - 0.8**2))) / 2  # from -0.1 to -0.8
    ds = bs.sweep(wells, {"when": critical + np.array([-1e-3, 1e-3])}, {"x": -0.1})
    np.testing.assert_allclose(ds.state_mean.isel(attractor=ds.basin).values.ravel(), [1, -1])


def test_periods_that_never_repeat_together_are_refused():
    pulses = [{"every": period, "set": {"x": 1}} for period in (2, 3)]
    with pytest.raises(bs.InputError, match="common multiple"):
        bs.sweep(model_of(lambda x: -x, {"x": (0, 3)}, resets=pulses))
    ds = bs.sweep(model_of(lambda x: -x, {"x": (0, 3)}, resets=pulses, forcing_period=6), samples=4)
    np.testing.assert_allclose(ends(ds, "period"), 6)


def test_a_trap_holds_no_reset():
    """The spiral's orbits are fired at once they reach y = 1, and then stay away."""
    fire = {"when": lambda t, y, p: y[1] >= 1, "set": {"x": 3, "y": 0}}
    model = model_of(lambda x, y: [-0.1 * x - y, x - 0.1 * y], {"x": (-30, 30), "y": (-30, 1)}, resets=[fire])
    angle = np.arctan(10)  # at which the orbit from (x, 0) is highest
    critical = np.exp(0.1 * angle) / np.sin(angle)
    ds = bs.sweep(model, initial={"x": critical * np.array([0.999, 1.001]), "y": 0})
    assert words(ds.kind.isel(attractor=ds.basin)).ravel().tolist() == ["spiral", "cycle"]


def test_a_reset_that_makes_a_population_negative_is_named():
    quota = {"every": 1, "set": {"x": lambda t, y, p: y[0] - 2}}
    model = model_of(lambda x: x * (1 - x), {"x": (0, 1)}, populations=["x"], resets=[quota])
    assert reasons(bs.sweep(model, samples=4)) == {"negative_population"}
