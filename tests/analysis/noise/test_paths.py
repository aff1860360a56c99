"""Noise in models and files, the paths that simulate draws, and the calls that leave it out."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import basinscope as bs

LOGISTIC = """populations = ["x"]
[parameters]
r = 1
s = 0.5
[equations]
x = "x*(r - x)"
[noise]
x = "s*x"
[box]
x = [0, 3]
"""


def loaded(tmp_path, text, suffix=".toml", **options):
    (tmp_path / f"m{suffix}").write_text(text)
    return bs.load_model(tmp_path / f"m{suffix}", **options)


@pytest.mark.parametrize(("first_line", "rate"), [("", 1 - 2), ("stratonovich = true\n", -1)])
def test_a_population_dies_out_at_its_rate_and_stays_positive(tmp_path, first_line, rate):
    model = loaded(tmp_path, first_line + LOGISTIC)
    run = bs.simulate(model, {"x": 1e-3}, 100, {"s": 2, "r": -1 if first_line else 1}, paths=256, points=3)
    logs = np.log(run.trajectory.values[:, -1, 0] / 1e-3)
    assert np.isfinite(logs).all()
    assert logs.mean() / 100 == pytest.approx(rate, abs=0.06)
    assert logs.std() == pytest.approx(20, rel=0.2)


def test_paths_have_the_law_of_their_equation_at_uneven_times():
    model = bs.Model(lambda t, y, p: -y, ["x"], box={"x": (-3, 3)}, noise={"x": lambda t, y, p: jnp.exp(-t)})
    times = np.array([0, 0.01, 0.5, 0.51, 4])
    paths = bs.simulate(model, {"x": 2}, times, paths=4096).trajectory.values[:, :, 0]
    assert (paths[:, 0] == 2).all()
    for t, values in zip(times[1:], paths.T[1:]):
        assert stats.kstest(values, stats.norm(2 * np.exp(-t), np.sqrt(t) * np.exp(-t)).cdf).pvalue > 1e-4


def test_the_seed_chooses_the_path(tmp_path):
    model = loaded(tmp_path, LOGISTIC)
    copy = pickle.loads(pickle.dumps(model))
    first, again, other = (
        bs.simulate(m, {"x": 1}, 5, seed=seed, points=6) for m, seed in ((model, 3), (copy, 3), (model, 4))
    )
    assert first.trajectory.equals(again.trajectory) and not first.trajectory.equals(other.trajectory)
    assert first.attrs["noise"] == "Ito"


def test_noise_that_is_off_costs_no_accuracy_and_zero_stays_zero(tmp_path):
    run = bs.simulate(loaded(tmp_path, LOGISTIC), {"x": [0.5, 0]}, 2, {"s": [0.5, 0]}, points=2)
    last = run.trajectory.values[:, :, -1, 0]
    assert last[1, 0] == pytest.approx(1 / (1 + np.exp(-2)), rel=1e-8)
    assert last[0, 0] != last[1, 0] and (last[:, 1] == 0).all()


def test_additive_noise_does_not_revive_a_population():
    model = bs.Model(lambda t, y, p: 0 * y, ["n"], box={"n": (0, 4)}, populations=["n"], noise={"n": 1.0})
    paths = bs.simulate(model, {"n": 1}, 1, paths=2048, points=101).trajectory.values[:, :, 0]
    assert (paths >= 0).all() and (np.diff((paths == 0).astype(int), axis=1) >= 0).all()
    assert (paths[:, -1] == 0).mean() == pytest.approx(2 * stats.norm.cdf(-1), abs=0.04)


def test_a_brief_pulse_is_not_stepped_over():
    def field(t, y, p):
        return [100.0 * ((t > 20) & (t < 20.02))]

    model = bs.Model(field, ["x"], box={"x": (0, 4)}, forcing_end=21, noise={"x": 1e-3})
    assert bs.simulate(model, {"x": 0}, 25, points=2).trajectory.values[0, -1, 0] == pytest.approx(2, abs=0.25)


def test_models_that_differ_only_in_their_noise_are_told_apart(tmp_path):
    texts = (LOGISTIC, LOGISTIC.replace("s*x", "2*s*x"), "stratonovich = true\n" + LOGISTIC)
    models = [loaded(tmp_path, text) for text in texts]
    assert len(set(models)) == 3 and loaded(tmp_path, LOGISTIC, stratonovich=True) == models[2]
    assert len({float(bs.simulate(m, {"x": 1}, 1, points=2, step=0.01).trajectory[0, 1, 0]) for m in models}) == 3


def test_xppaut_shares_a_wiener_process_between_equations(tmp_path):
    text = "wiener w,v\npar s=0\nkick=s*(w+0*v)\nx'=1+kick\ny'=-2*kick/4+s*v\n@ meth=euler\n"
    model = loaded(tmp_path, text, ".ode", box=dict.fromkeys("xy", (-5, 5)))
    ends = bs.simulate(model, [0, 0], 1, {"s": 2}, paths=4096, points=2).trajectory.values[:, -1]
    assert ends.mean(axis=0) == pytest.approx([1, 0], abs=0.15)
    assert np.cov(ends.T) == pytest.approx(np.array([[4, -2], [-2, 5]]), abs=0.4)


@pytest.mark.parametrize(
    "rest", ["x'=w*w", "x'=sin(w)", "x'=1/w", "x'=w*ran(1)", "x(t+1)=w", "x'=w\nglobal 1 x-1 {x=0}"]
)
def test_xppaut_noise_that_is_not_white_is_refused(tmp_path, rest):
    with pytest.raises(bs.InputError, match="Noise .* is supported only"):
        loaded(tmp_path, f"wiener w\n{rest}\n", ".ode")


def test_other_calls_work_on_the_drift_and_say_so(tmp_path, caplog):
    model = loaded(tmp_path, LOGISTIC)
    ds = bs.sweep(model, samples=8, store=tmp_path / "s.zarr")
    assert ds.state_mean.values.ravel() == pytest.approx([1])
    branches = bs.bifurcations(model, "r", (-1, 1))
    for result in (bs.open(tmp_path / "s.zarr"), branches):
        assert "drift" in result.attrs["noise"]
    assert [record.message.split()[0] for record in caplog.records if "drift" in record.message] == [
        "sweep",
        "bifurcations",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"noise": {"y": 1}}, "state 'y'"),
        ({"noise": {"x": "s*x"}}, "Formulas go in TOML"),
        ({"noise": {"x": np.nan}}, "finite"),
        ({"noise": 0.5}, "must be a dict"),
        ({"noise": {"x": lambda t, y, p: p["s"]}}, "parameter 's'"),
        ({"noise": lambda t, y, p: jnp.ones((2, 2))}, r"shape \(2, 2\)"),
        ({"noise": {"x": 1}, "discrete": True}, "a map"),
        ({"noise": {"x": 1}, "totals": True}, "with noise"),
        ({"noise": {"x": 1}, "stratonovich": "yes"}, "True or False"),
    ],
)
def test_bad_noise(arguments, message):
    with pytest.raises(bs.InputError, match=message):
        bs.Model(lambda t, y, p: -y, ["x"], box={"x": (0, 1)}, **arguments)


@pytest.mark.parametrize(
    ("line", "message"), [('y = "s"', "'y' has no equation"), ('x = "q"', "symbol 'q'"), ('x = "x(t - 1)"', "delay")]
)
def test_bad_noise_in_a_file_names_its_line(tmp_path, line, message):
    with pytest.raises(bs.InputError, match=f"8.*{message}"):
        loaded(tmp_path, LOGISTIC.replace('x = "s*x"', line))
