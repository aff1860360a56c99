import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import basinscope as bs
from basinscope.sweeps.layout import legend


def _parts(t, y, p):
    """Independent parts with closed forms: logistic growth, a stage that is fed, and a free state."""
    n, stage, x = y
    free = p["square"] * x**2 + p["drive"] * jnp.cos(t) - p["fall"] + 0 * jnp.sqrt(x + 5)
    return [p["r"] * n * (1 - n), p["feed"] - stage, free]


PARTS = bs.Model(
    _parts,
    ["n", "stage", "x"],
    {"r": 1.0, "feed": 1.0, "square": 0.0, "drive": 0.0, "fall": 0.0},
    {"n": (0, 2), "stage": (0, 2), "x": (-1, 1)},
    populations=["n", "stage"],
)


def statuses(run):
    return [legend(run["status"])[status] for status in run["status"].values.ravel()]


@pytest.mark.long
def test_many_starts_and_parameters_follow_the_closed_forms():
    starts = np.random.default_rng(0).uniform(0, 2, (9, 3))
    starts[:3, 0] = 0, 1e-80, 1
    run = bs.simulate(PARTS, starts, 30, {"r": [1.0, 7.0], "drive": 2}, points=301)
    assert run["trajectory"].dims == ("r", "start", "time", "state")
    t, (n, stage, x) = run["time"], (run["initial"].sel(state=s, drop=True) for s in PARTS.states)
    exact = {
        "n": n / (n + (1 - n) * np.exp(-run["r"] * t)),
        "stage": 1 + (stage - 1) * np.exp(-t),
        "x": x + 2 * np.sin(t),
    }
    for state, values in exact.items():
        got = run["trajectory"].sel(state=state, drop=True)
        assert (abs(got - values) <= 1e-7 * (abs(values) + (state == "x"))).all()
    assert set(statuses(run)) == {"complete"}


def test_each_failure_is_named_and_spoils_no_other():
    sets = [{}, {"square": 1.0}, {"fall": 2.0}, {"feed": -1.0}]
    with pytest.warns(RuntimeWarning, match="3 of 4 trajectories ended early"):
        run = bs.simulate(PARTS, [0.5, 1.0, 1.0], 10, sets, points=101)
    assert statuses(run) == ["complete", "diverged", "not finite", "negative population"]
    np.testing.assert_allclose(run["time_reached"].values.ravel(), [10, 1, 3, np.log(2)], rtol=1e-6)
    assert (run["trajectory"].notnull().all("state") == (run["time"] <= run["time_reached"])).all()
    assert run["trajectory"].sel(state="stage").min() >= 0


def test_decay_keeps_its_relative_accuracy_at_chosen_times():
    run = bs.simulate(PARTS, {"n": 0.5, "stage": [1.0, 2.0], "x": 0}, [1.0, 40.0], {"feed": 0, "r": -4})
    final = run["trajectory"].sel(time=40).values
    np.testing.assert_allclose(final[:, :2], [[np.exp(-160), k * np.exp(-40)] for k in (1, 2)], rtol=1e-6)


@pytest.mark.long
def test_a_stiff_model_needs_no_settings():
    def robertson(t, y, p=None):
        a, b, c = y
        return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]

    model = bs.Model(robertson, list("abc"), box=dict.fromkeys("abc", (0, 1)), populations=list("abc"))
    times = np.geomspace(1e-2, 1e7, 10)
    run = bs.simulate(model, [1, 0, 0], times)
    reference = solve_ivp(robertson, (0, 1e7), [1, 0, 0], "Radau", times, rtol=1e-9, atol=1e-16)
    np.testing.assert_allclose(run["trajectory"][0], reference.y.T, rtol=1e-5)
    with pytest.warns(RuntimeWarning, match="Raise max_steps"):
        assert statuses(bs.simulate(model, [1, 0, 0], times, solver="tsit5", max_steps=500)) == ["out of steps"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"initial": [-1, 0, 0]}, "never negative"),
        ({"initial": {"stag": 1}}, "Did you mean 'stage'"),
        ({"duration": 0}, "positive"),
        ({"duration": np.nan}, "finite"),
        ({"duration": [2, 1]}, "ascends"),
        ({"points": 1}, "at least 2"),
        ({"samples": 10**6}, "fewer times or starts"),
        ({"solver": "rk4"}, "Unknown solver"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(bs.InputError, match=message):
        bs.simulate(PARTS, **arguments)
