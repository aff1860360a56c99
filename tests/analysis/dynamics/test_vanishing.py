"""Extinction where the field has no derivative: in finite time, and at a 0/0."""

import jax.numpy as jnp
import numpy as np
import pytest
from outcomes import ends, hard_case, kinds, model_of
from scipy.integrate import solve_ivp

import basinscope as bs
from basinscope.analysis.structure.singular import singular_faces
from basinscope.models.system import system_of


def died_out(ds):
    """For each start, whether no population survives."""
    return ~ends(ds, "survives").any(axis=-1)


def test_a_herd_dies_in_finite_time_from_just_the_starts_that_scipy_finds():
    def reaches_zero(start, s):
        def field(t, state):
            root, y = state  # of x
            return [(root * (1 - root**2) - y) / 2, (root - s) * y]

        def gone(t, state):
            return state[0]

        gone.terminal = True
        return solve_ivp(field, (0, 500), [start[0] ** 0.5, start[1]], events=gone, rtol=1e-10, atol=1e-12).status == 1

    ds = bs.sweep(hard_case("finite_time"), {"s": [0.49, 0.57, 0.65]}, samples=16)
    expected = [[reaches_zero(start, s) for start in ds.initial.values] for s in ds.s.values]
    assert all(expected[0]) and 0 < sum(expected[2]) < 16
    assert died_out(ds).tolist() == expected
    assert ds.n_attractors.values.tolist() == [1, 2, 2]
    # The predator decays at its own rate, and the prey has no exponent.
    np.testing.assert_allclose(ds.lyapunov_spectrum.values[0, 0], [-0.49, np.nan])


@pytest.mark.parametrize(("final_growth", "survives"), [(1.0, True), (-0.5, False)])
def test_a_herd_that_crashes_without_its_predator_dies_only_if_it_stays_down(final_growth, survives):
    # A poison that decays takes x down by over 150 e-folds. The predator is absent, so x never reaches zero.
    def field(x, y, poison):
        return [x * (final_growth - x - 20 * poison) - jnp.sqrt(x) * y, y * (jnp.sqrt(x) - 2), -0.1 * poison]

    model = model_of(field, {"x": (0, 1), "y": (0, 1), "poison": (0, 1)}, populations=["x", "y"])
    ds = bs.sweep(model, initial=np.array([[0.5, 0, 1]]))
    assert ends(ds, "survives")[0].tolist() == [survives, False, True]


def test_simulate_takes_a_population_to_zero_in_finite_time_and_goes_on():
    # The root of x falls at the rate 1/2, and y decays throughout.
    model = model_of(lambda x, y: [-jnp.sqrt(x), -y], {"x": (0, 1), "y": (0, 1)}, populations=["x", "y"])
    times = np.array([1, 1.9, 2.1, 5])
    run = bs.simulate(model, {"x": 1, "y": 1}, times)
    expected = np.column_stack([np.maximum(1 - times / 2, 0) ** 2, np.exp(-times)])
    np.testing.assert_allclose(run.trajectory.values.reshape(4, 2), expected, rtol=1e-4)


def test_a_start_without_the_herd_shows_only_an_attractor_of_its_face():
    ds = bs.sweep(hard_case("finite_time"), {"s": 0.65}, initial=np.array([[0, 0.5]]))
    assert died_out(ds).all() and ends(ds, "face_only").all()


def test_ratio_dependence_ends_at_the_origin_from_just_the_starts_that_scipy_finds():
    def falls(start, s):
        def field(t, u):
            share = 1 / (1 + np.exp(min(u[1] - u[0], 700)))  # x / (x + y)
            return [1 - np.exp(u[0]) - s * (1 - share), 0.5 * (share - 0.5)]

        return solve_ivp(field, (0, 3000), np.log(start), "LSODA", rtol=1e-10, atol=1e-10).y[:, -1].max() < -200

    ds = bs.sweep(hard_case("ratio_origin"), {"s": [1.1, 1.4, 1.86, 2.2]}, samples=16)
    expected = [[falls(start, s) for start in ds.initial.values] for s in ds.s.values]
    assert not any(expected[0]) and 0 < sum(expected[1]) < 16 and all(expected[2])
    assert died_out(ds).tolist() == expected
    assert not ds.face_only.any()


@pytest.mark.long
def test_a_frequency_dependent_disease_kills_its_host_only_beyond_the_threshold():
    # The prevalence tends to p = 1 - b / (beta - alpha), and a rare host then grows at b - d - alpha p.
    def field(t, y, p):
        healthy, sick = y
        total = healthy + sick
        deaths = 0.5 + total + 0.3 * jnp.cos(t)
        infections = p["beta"] * healthy * sick / total
        return [total - deaths * healthy - infections, infections - (deaths + 1) * sick]

    box = {"S": (0, 1), "I": (0, 1)}
    model = bs.Model(field, list(box), {"beta": 3.0}, box, populations=list(box), forcing_period=2 * np.pi)
    ds = bs.sweep(model, {"beta": [2.5, 3.01, 4.0, 9.0]}, samples=8)  # the threshold is 3
    assert died_out(ds).mean(axis=1).tolist() == [0, 1, 1, 1]


@pytest.mark.long
def test_a_chain_of_two_ratios_dies_out_with_its_prey():
    # Below 0.5 the prey only shrinks, and each predator loses more than it could gain.
    def field(x, y, z):
        first = x * y / (x + y)
        second = y * z / (y + z)
        return [x * (x - 0.5) * (1 - x) - 2 * first, 0.3 * first - 0.4 * y - second, 0.05 * second - 0.1 * z]

    box = {"x": (0, 0.4), "y": (0, 1), "z": (0, 1)}
    ds = bs.sweep(model_of(field, box, populations=list(box)), samples=8)
    assert died_out(ds).all() and ds.n_attractors == 1


@pytest.mark.long
def test_the_others_go_on_cycling_once_a_population_has_vanished():
    def field(n, x, y):
        growth = 1 - x * x - y * y
        return [-(n**0.8) * (2 + x), growth * x - y + n, growth * y + x]

    ds = bs.sweep(model_of(field, {"n": (0, 1), "x": (-1, 1), "y": (-1, 1)}, populations=["n"]), samples=8)
    assert kinds(ds) == ["cycle"] and ends(ds, "survives").tolist() == [[False, True, True]] * 8
    assert ds.period.item() == pytest.approx(2 * np.pi) and not ds.face_only.item()
    np.testing.assert_allclose(ds.lyapunov_spectrum.values[0], [0, -2, np.nan], atol=1e-5)


@pytest.mark.parametrize(
    ("field", "faces"),
    [
        (lambda x, y: [x - x**0.9 * y, x**0.9 * y - y], [(0,)]),
        (lambda x, y: [x - x * x * y / (x * x + y * y), -y], [(0, 1)]),
        (lambda x, y: [x * (x - 1), y * (1 - y / x)], [(0, 1)]),  # the face of x alone is a pole
        (lambda x, y: [x - x**1.5 * y, x * y / (1e-6 + x) - y], []),
        (lambda x, y: [1e-9 - jnp.sqrt(x) * y, 1 - y], []),  # an inflow keeps x from zero
    ],
)
def test_which_faces_are_singular(field, faces):
    system = system_of(model_of(field, {"x": (0, 1), "y": (0, 1)}, populations=["x", "y"]))
    (found,) = singular_faces(system, system.theta[None])
    assert list(found.faces) == faces


def test_a_face_is_singular_only_at_the_points_whose_power_is_below_one():
    system = system_of(model_of(lambda x, m: [x - 2 * x**m], {"x": (0, 1)}, {"m": 0.5}, populations=["x"]))
    found = singular_faces(system, np.array([[0.3], [1.0], [0.95], [2.0]]))
    assert {faces: points.tolist() for faces, points in found} == {(): [1, 3], ((0,),): [0, 2]}


@pytest.mark.long
def test_a_herd_that_comes_back_between_two_crashes_is_not_extinct():
    """z dies out too fast to finish y off. Then y invades x at its capacity, so it cannot end up extinct."""

    def chain(x, y, z):
        grazing = 3.9 * x * y / (141 + x)
        hunting = 0.006 * z * y**0.83
        return [1.96 * x * (1 - x / 881) * x / (189 + x) - grazing, 0.391 * grazing - 0.774 * y - hunting, -0.714 * z]

    model = model_of(chain, {"x": (0, 1060), "y": (0, 616), "z": (0, 600)}, populations=["x", "y", "z"])
    ds = bs.sweep(model, initial=[[684.0, 373.0, 200.0]], max_steps=2**14)
    basin = ds["basin"].item()
    assert basin < 0 or ds["survives"].sel(state="y").values[basin]
