"""Models built so that their attractors are known: families, tori, twins, many states and failures."""

import jax.numpy as jnp
import numpy as np
import pytest
from outcomes import from_start, kinds, only, words

import basinscope as bs

pytestmark = pytest.mark.long


def test_lotka_volterra_is_one_neutral_family():
    model = bs.Model(
        lambda t, y, p: [y[0] * (1 - y[1]), y[1] * (y[0] - 1)],
        "x y".split(),
        box={"x": (0, 3), "y": (0, 3)},
        populations="x y".split(),
    )
    ds = bs.sweep(model, samples=256)
    assert kinds(ds) == ["neutral_orbits"] and (ds.basin == 0).all()


def test_sir_ends_on_one_line_of_equilibria():
    def sir(t, y, p):
        s, i, _ = y
        return [-3 * s * i, 3 * s * i - i, i]

    names = ["S", "I", "R"]
    ds = bs.sweep(bs.Model(sir, names, box=dict.fromkeys(names, (0, 1)), populations=names), samples=256)
    assert kinds(ds) == ["equilibrium_line"] and (ds.basin == 0).all()
    assert ds.survives.values.tolist() == [[True, False, True]]


def test_twenty_competitors_reach_their_known_equilibrium():
    # A positive definite matrix makes the solution of the complementarity problem globally stable.
    rng, names = np.random.default_rng(1), [f"n{i}" for i in range(20)]
    matrix = rng.uniform(0, 0.04, (20, 20))
    matrix = np.eye(20) + matrix + matrix.T
    state = rng.uniform(0.3, 1, 20) * (np.arange(20) % 5 > 0)
    growth = matrix @ state - 0.1 * (state == 0)
    model = bs.Model(
        lambda t, y, p: y * (growth - matrix @ y), names, box=dict.fromkeys(names, (0, 2)), populations=names
    )
    ds = bs.sweep(model, samples=64)
    assert kinds(ds) == ["node"] and (ds.basin == 0).all()
    np.testing.assert_allclose(ds.state_mean[0], state, atol=1e-9)
    np.testing.assert_array_equal(ds.survives[0], state > 0)


@pytest.mark.parametrize("gap", [1, 0.01])
def test_twin_chaotic_attractors_are_kept_apart(gap):
    def twins(t, state, p):
        w, x, y, z = state
        return [jnp.tanh(2 * w / p["gap"]) * p["gap"] - w, 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    box = {"w": (-2, 2), "x": (-20, 20), "y": (-30, 30), "z": (0, 50)}
    ds = bs.sweep(bs.Model(twins, list(box), {"gap": gap}, box), samples=32)
    assert kinds(ds) == ["chaos", "chaos"] and (ds.basin >= 0).all()
    np.testing.assert_array_equal(np.sign(ds.state_mean.values[ds.basin.values, 0]), np.sign(ds.initial[:, 0]))


def test_two_oscillators_with_an_irrational_ratio_make_a_torus():
    def pair(t, y, p):
        a, b = 1 - y[0] ** 2 - y[1] ** 2, 1 - y[2] ** 2 - y[3] ** 2
        return [a * y[0] - y[1], a * y[1] + y[0], b * y[2] - 2**0.5 * y[3], b * y[3] + 2**0.5 * y[2]]

    ds = bs.sweep(bs.Model(pair, list("abcd"), box=dict.fromkeys("abcd", (-2, 2))), samples=16)
    assert kinds(ds) == ["torus"] and (ds.basin == 0).all()
    assert ds.lyapunov_spectrum.values[0] == pytest.approx([0, 0, -2, -2], abs=0.01)


def test_one_state_with_a_seasonal_rate():
    def seasonal(t, y, p):
        return [y[0] * (p["r"] + 2 * jnp.sin(t) - y[0])]

    model = bs.Model(seasonal, ["n"], {"r": 0.5}, {"n": (0, 2)}, populations=["n"], forcing_period=2 * np.pi)
    ds = bs.sweep(model, samples=16)
    assert kinds(ds) == ["cycle"] and (ds.basin == 0).all()
    assert [ds.period[0], ds.state_mean[0, 0], ds.return_time[0]] == pytest.approx([2 * np.pi, 0.5, 2], rel=1e-4)
    ds = bs.sweep(model, params={"r": -0.1}, samples=16)
    assert ds.n_attractors == 1 and not ds.survives.any() and (ds.basin == 0).all()


def test_a_very_stiff_cycle_is_handed_to_the_implicit_solver():
    def slaved(t, state, p):
        x, y, z = state
        return [x * (1 - x * x - y * y) - y, y * (1 - x * x - y * y) + x, 1e8 * (x - z)]

    ds = bs.sweep(bs.Model(slaved, list("xyz"), box=dict.fromkeys("xyz", (-2, 2))), samples=4)
    assert kinds(ds) == ["cycle"] and (ds.basin == 0).all()
    assert ds.period[0] == pytest.approx(2 * np.pi, rel=1e-5)


def _predation(t, y, p):
    eaten = y[0] * y[1] / (1 + y[0])
    return [y[0] * (1 - y[0] / p["K"]) - eaten, eaten - p["d"] * y[1]]


PREDATION = bs.Model(_predation, ["x", "y"], {"K": 3, "d": 0.4}, {"x": (0, 4), "y": (0, 4)}, populations=["x", "y"])


def test_rosenzweig_macarthur_follows_its_closed_form_at_random_parameters():
    rng = np.random.default_rng(0)
    K, d = rng.uniform(0.3, 6, 12), rng.uniform(0.2, 0.8, 12)
    ds = bs.sweep(PREDATION, params={"K": np.sort(K), "d": np.sort(d)}, samples=8)
    prey = (ds.d / (1 - ds.d) + 0 * ds.K).transpose("K", "d")
    assert (ds.n_attractors == 1).all() and (ds.basin == 0).all()
    np.testing.assert_array_equal(words(ds.kind)[..., 0] == "cycle", 1 + 2 * prey < ds.K)
    np.testing.assert_array_equal(ds.survives[..., 0, 1], prey < ds.K)


def test_an_exact_zero_stays_in_its_face_and_the_result_says_so():
    ds, found = from_start(PREDATION, (1, 0))
    assert found.face_only and found.state_mean.values == pytest.approx([3, 0])


@pytest.mark.parametrize("solver", ["dopri5", "dopri8", "kvaerno3"])
def test_another_solver_gives_the_same_cycle(solver):
    expected = only(bs.sweep(PREDATION, samples=4), "cycle").period.item()
    assert only(bs.sweep(PREDATION, samples=4, solver=solver), "cycle").period == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_van_der_pol_has_its_relaxation_period_however_stiff():
    # Dorodnitsyn's expansion of the period for large m.
    model = bs.Model(
        lambda t, y, p: [y[1], p["m"] * (1 - y[0] ** 2) * y[1] - y[0]],
        "x y".split(),
        {"m": 1},
        dict.fromkeys("xy", (-3, 3)),
    )
    m = np.geomspace(100, 1000, 6)
    ds = bs.sweep(model, {"m": m}, samples=4)
    assert (ds.basin == 0).all()
    np.testing.assert_allclose(ds.period[:, 0], (3 - 2 * np.log(2)) * m + 7.0143 * m ** (-1 / 3), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_cycle_through_a_deep_trough_is_not_chaos_when_its_copies_keep_in_step(seed):
    """With z gone nothing is forced, and a plane has no room for chaos. S falls to 1e-23, and I would feed it."""

    def field(t, y, p):
        x, healthy, ill, z = y
        predators = healthy + ill
        return [
            1.96 * x * (1 - x / 55.7) * x / (12.7 + x) - 0.0956 * predators * x,
            0.0188 * predators * x - 0.222 * healthy - 0.0319 * healthy * ill,
            0.0319 * healthy * ill - 0.677 * ill,
            -z * (1 + jnp.sin(2 * np.pi * t / 11.9)),
        ]

    box = {"x": (20, 60), "S": (1, 5), "I": (0, 1), "z": (0, 1)}
    model = bs.Model(field, list(box), box=box, populations=list(box), forcing_period=11.9)
    assert "chaos" not in kinds(bs.sweep(model, samples=4, seed=seed))
