"""Shares, averages, densities and chances of extinction, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import basinscope as bs

WELLS = bs.load_model("examples/double_well.toml")
LOGISTIC = bs.Model(
    lambda t, y, p: y * (p["r"] - y),
    ["x"],
    {"r": 1.0, "s": 0.5},
    {"x": (0, 3)},
    populations=["x"],
    noise={"x": lambda t, y, p: p["s"] * y[0]},
)
not_stationary = pytest.mark.filterwarnings("ignore:.*not stationary")


def assert_near(ds, name, expected, widest):
    """Within twice the interval's reach, which a right estimate misses once in 10,000."""
    reach = (ds[f"{name}_high"] - ds[f"{name}_low"]).values / 2
    assert (reach < widest).all()
    assert (np.abs(ds[name].values - expected) <= 2 * reach).all(), (ds[name].values, expected)


def covers(ds, name, expected):
    return bool(((ds[f"{name}_low"] < expected) & (expected < ds[f"{name}_high"])).all())


def test_intervals_of_the_logistic_equation_cover_its_gamma_law():
    runs = [
        bs.occupancy(LOGISTIC, {"x": 1}, 60, paths=256, seed=seed, quantities={"low": "x < 0.5"}) for seed in range(20)
    ]
    for name, expected in (("state_mean", 0.875), ("state_variance", 0.109375), ("quantity_mean", 0.1106739784)):
        assert sum(covers(ds, name, expected) for ds in runs) >= 16
        assert np.mean([ds[name] for ds in runs]) == pytest.approx(expected, rel=0.025)
    ds = bs.occupancy(LOGISTIC, {"x": 1}, 200)
    assert ds.density.values == pytest.approx(stats.gamma(7, scale=1 / 8).pdf(ds.level.values), abs=0.08)
    assert ds.stationary and ds.extinction_chance == 0 and ds.share == 1


def test_intervals_cover_the_share_of_a_tilted_well():
    runs = [
        bs.occupancy(WELLS, {"x": -1}, 2000, {"s": 0.4, "c": 0.05}, 128, seed=seed, quantities="x > 0")
        for seed in range(20)
    ]
    assert sum(covers(ds, "quantity_mean", 0.75711848) for ds in runs) >= 16
    x = np.linspace(-3, 3, 600_001)
    density = np.exp(2 * (x**2 / 2 - x**4 / 4 + 0.05 * x) / 0.4**2)
    boundary = np.sort(np.roots([-1, 0, 1, 0.05]))[1]
    shares = [ds.isel(attractor=int(ds.attractor_mean[:, 0].argmax("attractor"))) for ds in runs]
    assert sum(covers(ds, "share", density[x > boundary].sum() / density.sum()) for ds in shares) >= 16


def test_paths_that_remember_their_start_are_told():
    with pytest.warns(RuntimeWarning, match="not stationary"):
        ds = bs.occupancy(WELLS, {"x": -1}, 40, {"s": [0.4, 1.5]})
    assert ds.stationary.values.tolist() == [False, True]
    assert (ds.identity.isel(s=0) == ds.identity.isel(s=1)).all()


@not_stationary
def test_extinction_under_environmental_noise():
    """While it is rare, the logarithm is a drifting walk."""
    r = np.array([0.25, 0.5, 0.75])
    ds = bs.occupancy(LOGISTIC, {"x": 1e-5}, 4, {"r": r, "s": 1.0}, 4096, viable=1e-6, looks=2)
    drift, depth = r - 0.5, np.log(10)
    expected = stats.norm.cdf((-depth - 4 * drift) / 2) + np.exp(-2 * drift * depth) * stats.norm.cdf(
        (4 * drift - depth) / 2
    )
    assert_near(ds, "any_extinction_chance", expected, 0.02)


@not_stationary
def test_extinction_of_fellers_diffusion():
    noise = {"n": lambda t, y, p: jnp.sqrt(y[0])}
    model = bs.Model(lambda t, y, p: p["r"] * y, ["n"], {"r": 0.3}, {"n": (0, 8)}, populations=["n"], noise=noise)
    ds = bs.occupancy(model, {"n": 1}, 3, paths=8192, looks=2)
    assert_near(ds, "extinction_chance", np.exp(-0.6 / (1 - np.exp(-0.9))), 0.02)


@pytest.mark.parametrize("inflow", [1.0, 0.2])
def test_a_fed_population_keeps_its_gamma_law_also_where_it_touches_zero(inflow):
    noise = {"n": lambda t, y, p: jnp.sqrt(y[0])}
    model = bs.Model(lambda t, y, p: inflow - y, ["n"], box={"n": (0, 5)}, populations=["n"], noise=noise)
    ds = bs.occupancy(model, {"n": 1}, 40, paths=256)
    assert_near(ds, "state_mean", inflow, 0.04)
    assert_near(ds, "state_variance", inflow / 2, 0.05)
    assert ds.level.min() >= 0


def test_shared_noise_gives_the_covariance_of_lyapunovs_equation():
    matrix = np.array([[-0.2, 2.0], [-2.0, -0.1]])
    strengths = np.array([[0.3, 0.0, 0.1], [0.4, 0.2, 0.0]])
    model = bs.Model(
        lambda t, y, p: matrix @ y, ["x", "y"], box=dict.fromkeys("xy", (-3, 3)), noise=lambda t, y, p: strengths
    )
    ds = bs.occupancy(model, [0, 0], 200, quantities="x*y")
    covariance = linalg.solve_continuous_lyapunov(matrix, -strengths @ strengths.T)
    assert_near(ds, "state_variance", np.diag(covariance), 0.03)
    assert_near(ds, "quantity_mean", covariance[0, 1], 0.01)
    places = np.stack(np.meshgrid(*ds.level.values, indexing="ij"), axis=-1)
    assert ds.joint_density.values == pytest.approx(stats.multivariate_normal(cov=covariance).pdf(places), abs=0.12)


def test_a_forced_model_is_averaged_over_its_period():
    model = bs.Model(
        lambda t, y, p: 2 * jnp.sin(t) - y, ["x"], box={"x": (-4, 4)}, forcing_period=2 * np.pi, noise={"x": 1.0}
    )
    ds = bs.occupancy(model, {"x": 0}, 2 * np.pi * 80, paths=32, warm_up=2 * np.pi * 16)
    assert_near(ds, "state_variance", 1.5, 0.15)
    assert ds.share == 1 and ds.label.values[0].startswith("cycle")


@pytest.mark.long
def test_a_large_model_that_is_written_term_by_term(tmp_path):
    count = 14
    lines = [f'x{i} = "x{(i + 1) % count}/2 - x{i}"' for i in range(count)]
    tables = {"noise": '"0.5"', "box": "[-2, 2]"}
    lines += [
        line for name, value in tables.items() for line in (f"[{name}]", *(f"x{i} = {value}" for i in range(count)))
    ]
    (tmp_path / "ring.toml").write_text("\n".join(["[equations]", *lines]))
    ds = bs.occupancy(bs.load_model(tmp_path / "ring.toml"), np.zeros(count), 60, paths=256)
    matrix = np.roll(np.eye(count), 1, axis=1) / 2 - np.eye(count)
    assert_near(ds, "state_variance", np.diag(linalg.solve_continuous_lyapunov(matrix, -0.25 * np.eye(count))), 0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"duration": -1}, "must be positive"),
        ({"warm_up": 200}, "longer than any warm_up"),
        ({"duration": 1e9}, "Raise max_steps"),
        ({"viable": {"y": 1}}, "population 'y'"),
        ({"plane": ["x"]}, "two states"),
        ({"looks": 10**6}, "too many"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(bs.InputError, match=message):
        bs.occupancy(LOGISTIC, {"x": 1}, **arguments)
