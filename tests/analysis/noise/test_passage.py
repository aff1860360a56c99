"""First passage, against closed forms and against the quadrature that solves any equation in one state."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import basinscope as bs
from basinscope.analysis.integration import devices
from basinscope.analysis.noise import ensemble

WELLS = bs.load_model("examples/double_well.toml")
SPRING = bs.Model(lambda t, y, p: -y, ["x"], box={"x": (-4, 4)}, noise={"x": 2**0.5})
DRIFTING = bs.Model(lambda t, y, p: [p["v"]], ["x"], {"v": 1.0}, {"x": (-4, 4)}, noise={"x": 1.0})


def mean_time_upward(drift, strength, lowest, start, target):
    """Of Ito's equation, from the backward equation. Nothing passes `lowest`."""
    x = np.linspace(lowest, target, 200_001)
    potential = cumulative_trapezoid(2 * drift(x) / strength(x) ** 2, x, initial=0)
    potential -= potential.max()
    inner = cumulative_trapezoid(2 * np.exp(potential) / strength(x) ** 2, x, initial=0)
    return np.trapezoid((inner * np.exp(-potential))[x >= start], x[x >= start])


def assert_near(ds, expected):
    """Within twice the interval's reach, which a right estimate misses once in 10,000."""
    reach = (ds.mean_time_high - ds.mean_time_low).values / 2
    assert (reach < 0.06 * np.asarray(expected)).all()
    assert (np.abs(ds.mean_time.values - expected) < 2 * reach).all(), (ds.mean_time.values, expected)


@pytest.mark.parametrize(
    ("model", "start", "until", "params", "expected"),
    [
        (WELLS, -1, "x > 0", {"s": [0.5, 0.4]}, [18.426158, 57.478304]),
        (WELLS, -1, "x > 1", {"s": [0.5, 0.4]}, [41.034280, 120.005742]),
        (SPRING, 0, "x > 2", {}, 10.428409398),
    ],
)
def test_intervals_cover_the_reference_as_often_as_they_claim(model, start, until, params, expected):
    runs = [bs.first_passage(model, {"x": start}, until, params, seed=seed) for seed in range(20)]
    covered = np.array([(ds.mean_time_low < expected) & (expected < ds.mean_time_high) for ds in runs])
    assert (covered.sum(axis=0) >= 16).all()
    means = np.array([ds.mean_time for ds in runs])
    assert means.mean(axis=0) == pytest.approx(expected, rel=0.012)
    claimed = np.mean([(ds.mean_time_high - ds.mean_time_low) / 4 for ds in runs], axis=0)
    assert claimed == pytest.approx(means.std(axis=0, ddof=1), rel=0.6)


def test_the_distribution_of_a_drifting_walk_is_the_inverse_gaussian():
    ds = bs.first_passage(DRIFTING, {"x": 0}, "x >= 2")
    exact = stats.invgauss(2 / 4, scale=4)
    assert stats.kstest(ds.passage_time.values, exact.cdf).pvalue > 1e-4
    assert ds.time_quantile.values == pytest.approx(exact.ppf(ds["quantile"].values), rel=0.06)


@pytest.mark.parametrize(("stratonovich", "growth"), [(False, 1 - 0.32), (True, 1.0)])
def test_geometric_growth_in_either_sense(stratonovich, growth):
    noise = {"x": lambda t, y, p: 0.8 * y[0]}
    for populations in (["x"], []):
        model = bs.Model(
            lambda t, y, p: y,
            ["x"],
            box={"x": (0, 20)},
            populations=populations,
            noise=noise,
            stratonovich=stratonovich,
        )
        assert_near(bs.first_passage(model, {"x": 1}, "x > 20"), np.log(20) / growth)


def test_noise_that_depends_on_the_state():
    model = bs.Model(
        lambda t, y, p: -y, ["x"], box={"x": (-3, 3)}, noise={"x": lambda t, y, p: 0.6 * jnp.sqrt(1 + y[0] ** 2)}
    )
    expected = mean_time_upward(lambda x: -x, lambda x: 0.6 * np.sqrt(1 + x**2), -60, 0, 1.5)
    assert_near(bs.first_passage(model, {"x": 0}, "x > 1.5"), expected)


def test_demographic_noise_ends_a_logistic_population():
    noise = {"n": lambda t, y, p: jnp.sqrt(0.5 * y[0])}
    model = bs.Model(lambda t, y, p: y * (1 - y), ["n"], box={"n": (0, 3)}, populations=["n"], noise=noise)
    expected = mean_time_upward(lambda x: x * (1 + x), lambda x: np.sqrt(-0.5 * x), -8, -1, -1e-4)  # mirrored
    assert_near(bs.first_passage(model, {"n": 1}, "n <= 0"), expected)


def test_leaving_a_disc_and_a_strip():
    model = bs.Model(lambda t, y, p: 0 * y, ["x", "y"], box=dict.fromkeys("xy", (-1, 1)), noise={"x": 0.5, "y": 0.5})
    assert_near(bs.first_passage(model, [0, 0], lambda t, y, p: y @ y > 1), 2.0)
    assert_near(bs.first_passage(model, [0, 0], "x > 1 | x < -0.5"), 2.0)


def test_paths_that_have_not_arrived_are_counted():
    with pytest.warns(RuntimeWarning, match="have not arrived"):
        ds = bs.first_passage(WELLS, {"x": -1}, "x > 1", horizon=30)
    assert ds.n_arrived + ds.n_not_arrived == 4096
    assert ds.n_not_arrived == ds.passage_time.isnull().sum() > 1500
    assert ds.mean_time_low < 30 and ds.mean_time_high == np.inf
    assert ds.mean_time == pytest.approx(41.034280, rel=0.1)
    with pytest.warns(RuntimeWarning, match="have not arrived"):
        leaving = bs.first_passage(DRIFTING, {"x": 0}, "x > 1", {"v": -0.5}, horizon=400)
    assert leaving.fraction_arrived == pytest.approx(np.exp(-1), abs=0.03)
    assert np.isnan(leaving.mean_time)


def test_paths_that_diverge_or_fail_first_leave_no_mean():
    explosive = bs.Model(lambda t, y, p: y**2, ["x"], box={"x": (-2, 2)}, noise={"x": 0.5})
    undefined = bs.Model(lambda t, y, p: jnp.sqrt(1 - y), ["x"], box={"x": (-2, 1)}, noise={"x": 0.5})
    for model, count in ((explosive, "n_diverged"), (undefined, "n_failed")):
        with pytest.warns(RuntimeWarning, match="diverged or failed"):
            ds = bs.first_passage(model, {"x": 0.5}, "x < -1", paths=256)
        assert ds[count] > 200 and ds[count] + ds.n_arrived == 256
        assert np.isnan(ds.mean_time)


def test_a_start_that_meets_the_condition_has_arrived():
    ds = bs.first_passage(WELLS, {"x": 1.5}, "x > 1", paths=8)
    assert ds.mean_time == ds.mean_time_high == 0


def test_a_box_that_is_far_too_large_costs_no_steps():
    ds = bs.first_passage(bs.load_model("examples/double_well.toml", box={"x": (-100, 100)}), {"x": -1}, "x > 1")
    assert ds.step > 0.02
    assert_near(ds, 41.034280)


def test_weak_noise_gives_the_time_of_the_drift():
    model = bs.Model(lambda t, y, p: -y, ["x"], box={"x": (0, 2)}, noise={"x": 1e-6})
    assert bs.first_passage(model, {"x": 2}, "x < 0.5", paths=64).mean_time == pytest.approx(np.log(4), rel=2e-4)


def test_a_step_that_is_too_long_is_told():
    with pytest.warns(RuntimeWarning, match="changes with the step"):
        bs.first_passage(WELLS, {"x": -1}, "x > 1", step=0.3, paths=2**14)


def test_stiffness_that_sets_in_late_is_not_taken_for_divergence():
    def field(t, y, p):
        return [1.0, -y[1] * jnp.where(y[0] > 30, 200.0, 1.0)]

    model = bs.Model(field, ["x", "z"], box={"x": (0, 40), "z": (-1, 1)}, noise={"x": 1.0, "z": 0.1})
    assert_near(bs.first_passage(model, [0, 0], "x > 40", paths=256), 40.0)


def test_a_path_depends_only_on_the_seed_and_its_number():
    calls = []
    alone = bs.first_passage(WELLS, {"x": -1}, "x > 1", paths=3000, step=0.05, workers=1)
    among = bs.first_passage(
        WELLS, {"x": -1}, "x > 1", {"s": [0.6, 0.5]}, step=0.05, workers=3, progress=lambda *count: calls.append(count)
    )
    assert np.array_equal(alone.passage_time, among.passage_time.sel(s=0.5)[:3000])
    assert calls == sorted(calls) and calls[-1] == (8192, 8192)
    other = bs.first_passage(WELLS, {"x": -1}, "x > 1", paths=3000, step=0.05, seed=1)
    assert abs(np.corrcoef(alone.passage_time, other.passage_time)[0, 1]) < 0.1


def test_settling_takes_as_long_as_reaching_the_other_well():
    ds = bs.first_passage(WELLS, {"x": -1}, params={"s": [0.5, 0.4]})
    assert ds.mean_time.values == pytest.approx([41.034280, 120.005742], rel=0.1)
    for point in (ds.isel(s=0), ds.isel(s=1)):
        assert point.attractor_mean[point.home, 0] == pytest.approx(-1)
        assert (point.attractor_mean[point.destination, 0] > 0).all()


def test_a_passage_that_is_far_shorter_than_the_dwell_is_resolved():
    """It falls into a well in which it stays, but whose return time is long."""

    def drift(x, xp=np):
        return xp.where(x < 0, -0.1 * (x + 0.3), 0.02 * (10 - x) + 50 * xp.exp(-x))

    model = bs.Model(lambda t, y, p: drift(y, jnp), ["x"], box={"x": (-4, 20)}, noise={"x": 0.15})
    ds = bs.first_passage(model, {"x": -0.3}, paths=512)
    expected = mean_time_upward(drift, lambda x: 0.15 + 0 * x, -3, -0.3, -1e-9)
    assert ds.dwell.max() > 8 * expected
    assert ds.mean_time == pytest.approx(expected, rel=0.2)


def test_the_shares_of_two_neighbours_follow_the_scale_function():
    def drift(x, xp=np):
        return 0.1 - xp.sin(x) * (xp.abs(x) < 8) - (x - 2 * np.pi * xp.sign(x)) * (xp.abs(x) >= 8)

    model = bs.Model(lambda t, y, p: drift(y, jnp), ["x"], box={"x": (-9, 9)}, noise={"x": 1.0})
    ds = bs.first_passage(model, {"x": 0})
    shares = ds.destination_share.values[np.argsort(ds.attractor_mean.values[:, 0])]
    rightward = 1 / (1 + np.exp(-2 * 0.1 * 2 * np.pi))
    assert shares == pytest.approx([1 - rightward, 0, rightward], abs=0.03)


def test_divergence_is_a_destination_and_one_basin_leaves_none():
    model = bs.Model(lambda t, y, p: y**2 - 1, ["x"], box={"x": (-3, 3)}, noise={"x": 1.0})
    ds = bs.first_passage(model, {"x": -1}, paths=1024)
    assert ds.divergence_share == 1
    assert ds.mean_time == pytest.approx(mean_time_upward(lambda x: x**2 - 1, np.ones_like, -4, -1, 3), rel=0.15)
    with pytest.warns(RuntimeWarning, match="no other basin"):
        ds = bs.first_passage(SPRING, {"x": 0}, paths=16)
    assert ds.n_not_arrived == 16 and np.isnan(ds.mean_time)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"until": "x + 1"}, "no condition"),
        ({"until": "y > 1"}, "symbol 'y'"),
        ({"until": "__import__('os') > 1"}, "until"),
        ({"until": 3}, "must be a comparison"),
        ({"paths": 1}, "paths"),
        ({"paths": 10**9}, "too many"),
        ({"step": -1}, "positive"),
        ({"horizon": 0}, "positive"),
        ({"until": "x > 1", "dwell": 2}, "either until or dwell"),
        ({"initial": {"x": [0, 1]}}, "one start"),
        ({"model": bs.load_model("examples/allee.toml")}, "needs noise"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(bs.InputError, match=message):
        bs.first_passage(**{"model": WELLS, "initial": {"x": -1}} | arguments)


def test_the_loop_of_a_gpu_gives_the_same_paths(monkeypatch):
    on_the_cpu = bs.first_passage(DRIFTING, {"x": 0}, "x > 1", paths=300)
    monkeypatch.setattr(devices, "_CPU_PLATFORMS", ())
    monkeypatch.setattr(ensemble, "_GPU_LANES", 256)
    as_on_a_gpu = bs.first_passage(DRIFTING, {"x": 0}, "x > 1", paths=300, device="cpu")
    assert as_on_a_gpu.passage_time.values == pytest.approx(on_the_cpu.passage_time.values, rel=1e-8)
