"""The other calls, on maps and on flows with resets."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from jumping import example, leaky_neuron, logistic, map_of
from outcomes import model_of, words

import basinscope as bs

TWO_CYCLE = (4.2 + np.array([1, -1]) * np.sqrt(4.2 * 0.2)) / 6.4  # of the logistic map at r = 3.2


def test_a_map_is_simulated_at_every_step():
    run = bs.simulate(logistic(), [0.25], 3, {"r": 2})
    assert run.time.values.tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(run.trajectory.values.ravel(), (1 - 0.5 ** (2.0 ** np.arange(4))) / 2)
    with pytest.raises(bs.InputError, match="whole numbers"):
        bs.simulate(logistic(), [0.25], 2.5)
    with pytest.warns(RuntimeWarning, match="diverged"):
        bs.simulate(logistic(), [2.0])


def test_fixed_points_are_judged_by_their_multipliers():
    r = np.array([0.5, 2.5, 3, 3.5])
    found = bs.equilibria(logistic(populations=["x"]), {"r": r})
    np.testing.assert_allclose(found.multipliers.values[..., 0], np.transpose([r, np.where(r > 1, 2 - r, np.nan)]))
    assert words(found.kind)[:, 1].tolist() == ["none", "node", "non_hyperbolic", "source"]


def test_an_equilibrium_beyond_a_threshold_is_not_listed():
    assert bs.equilibria(leaky_neuron(), {"I": [0.5, 2]}).n_equilibria.values.tolist() == [1, 0]


def test_peaks_and_quantities_of_a_map():
    ds = bs.sweep(logistic(), {"r": [2.5, 3.2, 4.0]}, samples=4)
    found = bs.peaks(logistic(), ds, "x")
    assert found.peak_count.values.ravel().tolist() == [1, 2, 200]
    np.testing.assert_allclose(found.peak[1, 0, :2], TWO_CYCLE)
    squares = bs.observe(logistic(), ds, {"square": "x^2"}).quantity_mean.values.ravel()
    np.testing.assert_allclose(squares[:2], [0.36, np.mean(TWO_CYCLE**2)])
    assert squares[2] == pytest.approx(3 / 8, abs=0.01)
    assert bs.plot.orbit_diagram(found).axes[0].get_ylabel() == "x"


@pytest.mark.long
def test_peaks_and_quantities_across_a_reset():
    ds = bs.sweep(leaky_neuron(), samples=4)
    found = bs.peaks(leaky_neuron(), ds, "v")
    assert found.peaks_per_period.item() == 1 and found.peak.item() == pytest.approx(1)
    assert bs.observe(leaky_neuron(), ds, {"w": "2*v"}).quantity_mean.item() == pytest.approx(4 - 2 / np.log(2))


def test_basin_stability_of_a_map():
    cubic = map_of(lambda x: x**3, {"x": (-2, 2)})
    assert bs.basin_stability(cubic, {"x": 0.1}, {"kick": {"x": (0, 4)}}, samples=64).probability.item() == 0.25


@pytest.mark.parametrize(("model", "kind"), [(logistic, "a map"), (leaky_neuron, "a model with resets")])
def test_a_call_that_cannot_take_a_kind_of_model_names_both(model, kind):
    model = model()
    calls = {
        "bifurcations": lambda: bs.bifurcations(model, *model.params, (1, 2)),
        "conservation_laws": lambda: bs.conservation_laws(model),
        "edge_state": lambda: bs.edge_state(model, None),
        "smallest_shock": lambda: bs.smallest_shock(model, None),
        "phase_plane": lambda: bs.phase_plane(model, None),
    }
    for name, call in calls.items():
        with pytest.raises(bs.InputError, match=f"{name} takes only flows.* is {kind}"):
            call()


def test_a_store_tells_a_map_from_a_flow_and_one_reset_from_another(tmp_path):
    box = {"x": (-1, 1)}
    halving = map_of(lambda x: x / 2, box)
    bs.sweep(halving, samples=2, store=tmp_path / "s.zarr")
    assert bs.open(tmp_path / "s.zarr").lyapunov.item() == pytest.approx(np.log(0.5))
    with pytest.raises(bs.InputError, match="equations differ"):
        bs.sweep(model_of(lambda x: x / 2 - x, box), samples=2, store=tmp_path / "s.zarr")

    def pulsed(every=1, to=0.5):
        return model_of(lambda x: -x, box, resets=[{"every": every, "set": {"x": to}}])

    assert pulsed() == pulsed() == pickle.loads(pickle.dumps(pulsed()))
    assert len({pulsed(), pulsed(every=2), pulsed(to=0.6), model_of(lambda x: -x, box)}) == 4
    assert all(pickle.loads(pickle.dumps(model)) == model for model in (example("izhikevich"), example("henon")))


@pytest.mark.parametrize(
    ("reset", "message"),
    [
        ("x = 0", "A reset is a dict"),
        ({"set": {"x": 0}}, "Say when"),
        ({"every": 1}, "'set' must be"),
        ({"evry": 1, "set": {"x": 0}}, "Did you mean 'every'"),
        ({"every": 1, "set": {"z": 0}}, "Unknown state 'z'"),
        ({"every": 0, "set": {"x": 0}}, "one positive number"),
        ({"every": lambda p: p["T"], "set": {"x": 0}}, "Unknown parameter 'T'"),
        ({"every": 1, "set": {"x": "x + 1"}}, "Formulas go in a TOML file"),
        ({"every": 1, "set": lambda t, y, p: [1, 2]}, "gives 2 values"),
        ({"when": lambda t, y, p: 0 < y[0] < 1, "set": {"x": 0}}, "& and |"),
        ({"when": lambda t, y, p: y[0] == 1, "set": {"x": 0}}, "only for an instant"),
        ({"when": lambda t, y, p: jnp.all(y > 1), "every": 1, "set": {"x": 0}}, "two resets"),
    ],
)
def test_a_bad_reset_is_refused(reset, message):
    with pytest.raises(bs.InputError, match=f"reset 1.*{message}"):
        model_of(lambda x: -x, {"x": (0, 1)}, resets=[reset])
