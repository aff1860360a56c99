"""The equilibria, eigenvalues and bifurcations of the five papers and of other tools, to the digits given."""

import functools

import numpy as np
import pytest
from continued import digits, listed, named, near, words
from reading import rates
from scipy.optimize import fsolve

import basinscope as bs

pytestmark = pytest.mark.long

K, A, S, R, H = "kleptoparasitism anti_predator stage_structure allee_refuge holling_tanner".split()
SECOND = {"d2": 0.05, "m": 0.53, "theta": 0.01, "A": 0.01}
THIRD = {"d2": 0.5, "m": 0.53, "theta": 0.01, "A": 0.02}
FIRST = {"a1": 5, "m": 0.05, "theta": 0.01, "A": 0.01}
S1 = {"r": 0.82, "alpha": 1.56, "alpha1": 1.12, "eta": 2.41, "eta1": 1.83, "k": 12, "rho": 1.38, "m": 0.13}
RANGES = {
    (K, "mu1"): (0.01, 0.8),
    (K, "mu2"): (0.05, 0.4),
    (A, "A"): (0.1, 3),
    (S, "eta"): (0.1, 2),
    (H, "beta"): (1, 5),
    (R, "theta"): (0.01, 1),
    ("harvesting", "h"): (0, 1),
    ("lorenz", "r"): (0, 30),
    ("morris_lecar", "I"): (-0.1, 0.2),
}


@functools.cache
def diagram(name, parameter):
    return bs.bifurcations(named(name), parameter, RANGES[name, parameter])


def parts(eigenvalues):
    """Real and imaginary parts as papers print them: a complex pair once, and no zero imaginary part."""
    return [part for z in eigenvalues if z.imag >= 0 for part in ((z.real, z.imag) if z.imag else (z.real,))]


def numbers(text):
    return [digits(word) for word in text.split()]


@pytest.mark.parametrize(
    ("name", "params", "point", "kind", "eigenvalues"),
    [
        (K, {}, "1 9 0", "spiral", "-0.122581 -0.750000 1.867485"),
        (K, {}, "4.7157003 0.11446452 30.96416918", "spiral", "-0.19132 -0.642695 0.401215"),
        (K, {}, "1.13748562 8.43964227 1.14571353", "saddle_focus", ""),
        (K, {"mu1": 0.02}, "10 0 0", "node", ""),
        (K, {"mu1": 0.1}, "8.37408505 0.02812455 14.92801402", "spiral", "-0.006824 0.072928 -10.578335"),
        (K, {"mu1": 0.4}, "0.75000000 9.25000000 0", "spiral", ""),
        (K, {"mu1": 0.4}, "3.5033538 0.22515094 30.59281995", "saddle_focus", "0.51715 1.072553"),
        (K, {"mu2": 0.158}, "1 9 0", "spiral", ""),
        (K, {"mu2": 0.158}, "4.16666667 0 32.00231481", "spiral", ""),
        (K, {"mu2": 0.25}, "1 9 0", "spiral", ""),
        (A, {"A": 2.43}, "2.95537024 1.31519872 4.60319551", "node", "-0.001031"),
        (A, {"A": 2.43}, "3.50000000 0 0", "node", "-0.000372"),
        (A, {"A": 1.00162435}, "3.50000000 0 0", "saddle", "0.049522"),
        (S, {}, "0.11945229 0.16674243 0.33938515", "spiral", "-0.051951 0.351175 -0.445962"),
        (S, {}, "0.95454545 7.54958678 0", "saddle", "0.687273"),
        (S, {"eta": 1.6}, "0.191617 0.104704 0.310057", "spiral", ""),
        (S, {"alpha": 0.76}, "0.165388 0.170680 0.489515", "spiral", ""),
        (S, {"eta": 1.2}, "0.169040 0.123066 0.319232", "spiral", ""),
        (S, S1, "0 0 0", "non_hyperbolic", "0"),
        (R, {}, "0.82267235 0.190625 0.13697823", "spiral", ""),
        (R, SECOND, "1 0 0", "node", "-0.000759"),
        (R, THIRD, "0.94938598 0.12461052 0", "node", ""),
        (R, {"m": 0.53}, "0.89753107 0.14801498 0", "node", ""),
        (R, {"theta": 0.77}, "0.79290582 0.190625 0.1262053", "spiral", ""),
        (R, {"rho": 0}, "0.81105672 0.20000000 0.1408246", "spiral", ""),
        (H, {"beta": 3.197}, "9.99879703 0.00015156 0.7971213", "node", ""),
        (H, {"beta": 5}, "10 0 0.79680000", "node", ""),
    ],
)
def test_equilibrium(name, params, point, kind, eigenvalues):
    found = bs.equilibria(named(name), params)
    one = found.isel(equilibrium=np.abs(found.point.values - np.array(point.split(), float)).max(axis=1).argmin())
    assert one.point.values.tolist() == numbers(point)
    assert one.survives.values.tolist() == [word != "0" for word in point.split()]
    assert words(one.kind) == kind
    assert parts(one.eigenvalues.values)[: len(eigenvalues.split())] == numbers(eigenvalues)
    assert (found.routh_hurwitz == found.stable).all()


@pytest.mark.parametrize(
    ("name", "params", "count"),
    [
        (K, {}, 2),
        (K, {"mu1": [0.02, 0.1, 0.4]}, [1, 1, 1]),
        (K, {"mu2": [0.158, 0.25]}, [2, 1]),
        (A, {"A": [0.8, 1.00162435, 2.4166666, 2.4166668, 2.43, 2.4353026, 2.4353028]}, [0, 1, 1, 2, 2, 2, 1]),
        (S, {"eta": [0.3, 0.6]}, [0, 1]),
        (R, FIRST, 0),
        (R, {"A": [0.1, 0.2]}, [0, 0]),
        (H, {"beta": [2.1, 2.2, 3.197, 5]}, [0, 1, 1, 1]),
    ],
)
def test_number_of_stable_equilibria(name, params, count):
    assert bs.equilibria(named(name), params).n_stable.values.tolist() == count


def test_the_point_that_anti_predator_misplaces():
    found = bs.equilibria(named(A), {"A": 2.41667})
    (point,) = found.point.values[found.stable & found.survives.all("state")]
    assert np.floor(10 * point).tolist() == [28, 16, 57]  # the paper truncates


def test_allee_refuge_with_more_food():
    third = bs.equilibria(named(R), THIRD | {"A": 0.05})
    assert third.point.sel(state="y").values[third.stable].tolist() == numbers("0.44141112")
    fed = bs.equilibria(named(R), {"A": 0.1})
    (inner,) = fed.eigenvalues.values[fed.survives.all("state")]
    assert parts(inner)[:2] == numbers("0.017206 0.084535")


def test_the_top_predator_of_holling_tanner_can_always_invade():
    found = bs.equilibria(named(H), {"beta": np.linspace(1, 5, 9)})
    without = found.exists & ~found.survives.sel(state="z")
    assert without.sum() == 3 * 9
    assert not found.stable.values[without].any()


@pytest.mark.parametrize(
    ("name", "parameter", "expected"),
    [
        # The second branch point is the paper's 0.030052. The second Hopf point is checked below.
        (K, "mu1", "branch 0.03000000 branch 0.030052 branch 0.26521521 hopf 0.34942087 hopf 0.52 fold 0.67285440"),
        (K, "mu2", "branch 0.13000000 branch 0.15177521 hopf 0.15888889 branch 0.31000000"),
        (A, "A", "hopf 1.00162434 branch 2.41666667 fold 2.43530269"),
        (S, "eta", "hopf 0.30951134"),
        (H, "beta", "hopf 2.1014232 branch 3.19755211"),
        ("harvesting", "h", "branch 0.600000 hopf 0.671594 branch 0.821904 fold 0.832929"),
        ("lorenz", "r", "branch 1 hopf 24.7368 hopf 24.7368"),
        ("morris_lecar", "I", "fold -0.020727 hopf 0.075659 fold 0.083257"),
    ],
)
def test_bifurcations_and_no_others(name, parameter, expected):
    found, expected = diagram(name, parameter), expected.split()
    assert listed(found) == [(kind, digits(value)) for kind, value in zip(expected[::2], expected[1::2])]
    assert found.branch_finished.all()


def test_the_hopf_point_on_the_saddle_branch_of_kleptoparasitism_agrees_with_scipy():
    def conditions(u):
        field = functools.partial(rates, named(K), mu1=u[3])
        jacobian = [(field(u[:3] + h) - field(u[:3] - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
        _, a, b, c = np.poly(np.array(jacobian))
        assert b > 0  # the squared frequency
        return [*field(u[:3]), a * b - c]

    hopf = diagram(K, "mu1").isel(bifurcation=4)
    expected = fsolve(conditions, [1.2, 5.6, 9, 0.5])
    assert [*hopf.bifurcation_state.values, hopf.bifurcation_value] == pytest.approx(expected, rel=1e-6)
    assert not hopf.changes_stability


def test_the_states_at_the_hopf_points():
    hopf = diagram(A, "A").isel(bifurcation=0)
    assert hopf.bifurcation_state.values.tolist() == numbers("0.81244061 2.99950452 10.49826582")
    assert parts(hopf.bifurcation_eigenvalues.values) == numbers("0 0.575664 -1.433476")
    assert hopf.frequency.item() == digits("0.575664")
    found = bs.equilibria(named(H), {"beta": 2.1014232})
    assert found.point.values[-1].tolist() == numbers("1.52433631 0.20589113 1.23328919")


def test_the_subcritical_hopf_points_of_the_literature():
    assert words(diagram("morris_lecar", "I").criticality) == ["none", "subcritical", "none"]
    lorenz = diagram("lorenz", "r")
    assert words(lorenz.criticality) == ["none", "subcritical", "subcritical"]
    assert listed(lorenz)[1:] == near(("hopf", 470 / 19), ("hopf", 470 / 19))
    assert lorenz.frequency.values[1:] == pytest.approx(np.sqrt(8 / 3 * (10 + 470 / 19)))


@pytest.mark.parametrize(("name", "parameter"), RANGES)
def test_the_branches_hold_every_equilibrium_once(name, parameter):
    found = diagram(name, parameter)
    values = np.random.default_rng(0).uniform(*RANGES[name, parameter], 20)
    direct = bs.equilibria(named(name), {parameter: values})
    below = found.value.values < values[:, None]
    crossed = (below[:, 1:] != below[:, :-1]) & (np.diff(found.branch) == 0)
    assert crossed.sum(axis=1).tolist() == direct.n_equilibria.values.tolist()
    stable = found.stable.values[1:] | found.stable.values[:-1]
    assert (crossed & stable).sum(axis=1).tolist() == direct.n_stable.values.tolist()


@pytest.mark.parametrize(("name", "parameter"), RANGES)
def test_no_equilibrium_is_invented_or_doubled_beside_a_bifurcation(name, parameter):
    for value in diagram(name, parameter).bifurcation_value.values:
        offsets = np.outer([-1, 1], 10.0 ** -np.arange(6, 15))
        found = bs.equilibria(named(name), {parameter: (value + offsets).ravel()})
        for counts in (found.n_equilibria.values.reshape(2, -1), found.n_stable.values.reshape(2, -1)):
            assert (counts[:, :4] == counts[:, :1]).all()
            assert counts.max() == counts[:, 0].max()  # closer in, rounding may merge two, or hide a sign
