"""Branches and their bifurcations, on normal forms and textbook models with closed-form answers."""

import numpy as np
import pytest
from continued import digits, hard_case, listed, near, words, written

import basinscope as bs


def ends(diagram):
    return sorted(" ".join(sorted(pair)) for pair in words(diagram.branch_end))


@pytest.mark.parametrize(
    ("equations", "points", "branches"),
    [
        ("x = a - x^2", [("fold", 0)], ["range range"]),
        ("x = a*x - x^2", [("branch", 0)], ["range range"] * 2),
        ("x = a*x - x^3", [("branch", 0)], ["range range"] * 2),
        ("x = a*x + x^3 - x^5", [("fold", -0.25), ("fold", -0.25), ("branch", 0)], ["range range"] * 2),
        ("x = a + 0.0003*x - x^3", [("fold", -2e-6), ("fold", 2e-6)], ["range range"]),
        ("x = 0.01 - x^2 - (a - 0.3)^2", [("fold", 0.2), ("fold", 0.4)], ["closed closed"]),
        ("x = x*(a - 0.3)*(a - 0.301) - x^3", [("branch", 0.3), ("branch", 0.301)], ["range range"] * 3),
        ("x = a - x^3", [], ["range range"]),
        ("x = 1 - a*x", [], ["range unbounded"] * 2),
        ("x = 1 + a^2 + x^2", [], []),
        ("x = a - x - max(x, 0)", [], ["range range"]),
        ("x = y; y = x + a*y", [], ["range range"]),  # a neutral saddle
        ("x = y; y = -(2 + a)*x", [], ["range range"]),  # a centre all along
        ("x = a - x^2; y = y", [("fold", 0)], ["range range"]),  # unstable on both sides
    ],
)
def test_normal_forms(equations, points, branches):
    found = bs.bifurcations(written(equations, a=0), "a", (-1, 1))
    assert listed(found) == near(*points)
    assert ends(found) == branches
    assert found.branch_finished.all()


def test_an_angle_closes_its_branch():
    found = bs.bifurcations(written("q = a - sin(q)", angles="q", a=0), "a", (-2, 2))
    assert listed(found) == near(("fold", -1), ("fold", 1))
    assert ends(found) == ["closed closed"]


def test_the_first_lyapunov_coefficient_of_planar_fields():
    """Against the formula of Guckenheimer and Holmes, whose coefficient is w/2 times ours."""
    names = [f"{side}{i}" for side in "fg" for i in range(7)]
    terms = ["x^2/2", "x*y", "y^2/2", "x^3/6", "x^2*y/2", "x*y^2/2", "y^3/6"]
    f, g = (" + ".join(f"{side}{i}*{term}" for i, term in enumerate(terms)) for side in "fg")
    model = written(f"x = a*x - w*y + {f}; y = w*x + a*y + {g}", a=0, w=1, **dict.fromkeys(names, 0))
    random, sides = np.random.default_rng(0), set()
    for _ in range(6):
        w, values = random.uniform(0.5, 3), random.normal(size=14)
        (fxx, fxy, fyy, fxxx, _, fxyy, _), (gxx, gxy, gyy, _, gxxy, _, gyyy) = values.reshape(2, 7)
        quadratic = fxy * (fxx + fyy) - gxy * (gxx + gyy) - fxx * gxx + fyy * gyy
        expected = (fxxx + fxyy + gxxy + gyyy + quadratic / w) / (8 * w)
        found = bs.bifurcations(model, "a", (-0.1, 0.1), dict(zip(names, values), w=w), effort=2)
        hopf = found.isel(bifurcation=abs(found.bifurcation_state).sum("state").values.argmin())
        assert [hopf.bifurcation_value, hopf.frequency, hopf.first_lyapunov] == pytest.approx(
            [0, w, expected], abs=1e-9
        )
        assert words(hopf.criticality) == ("subcritical" if expected > 0 else "supercritical")
        sides.add(words(hopf.criticality))
    assert len(sides) == 2


@pytest.mark.parametrize(("c", "side"), [(-1, "supercritical"), (0, "degenerate"), (3, "subcritical")])
def test_the_first_lyapunov_coefficient_on_a_curved_centre_manifold(c, side):
    """There z = r^2/4, so r' = c r^3/4, and the coefficient is 2 (c/4)/w."""
    model = written("x = a*x - 2*y + c*x*z; y = 2*x + a*y + c*y*z; z = x^2 + y^2 - 4*z", a=0, c=0)
    found = bs.bifurcations(model, "a", (-1, 1), {"c": c})
    assert listed(found) == near(("hopf", 0))
    assert found.first_lyapunov.item() == pytest.approx(c / 4)
    assert words(found.criticality) == [side]


@pytest.mark.parametrize(
    ("equations", "top", "limits", "points"),
    [
        pytest.param("x = 1 - (a + 1)*x + x^2*y; y = a*x - x^2*y", 5, (0, 4), [("hopf", 2)], id="Brusselator"),
        pytest.param("x = a/(1 + y^2) - x; y = a/(1 + x^2) - y", 5, (0, 5), [("branch", 2)], id="toggle switch"),
        pytest.param(
            "x = x*(1 - x/a) - x*y/(1 + x); y = x*y/(1 + x) - 0.4*y",
            *(4, (0, 5), [("branch", 2 / 3), ("hopf", 7 / 3)]),
            id="enrichment, from a capacity of zero",
        ),
        pytest.param(
            "x = a*(10 - x) - x*y/(1 + x + x^2/8); y = y*(x/(1 + x + x^2/8) - a)",
            *(10, (0, 1), [("branch", 10 / 23.5), ("fold", 2 - 2**0.5)]),
            id="chemostat with inhibition",
        ),
        pytest.param(
            "x = 0.02*(1e6 - x) - a*x*z/1e6; y = a*x*z/1e6 - 35.02*y; z = 35*y - 100.02*z",
            *(1e6, (0, 2000), [("branch", 35.02 * 100.02 / 35)]),
            id="SEIR, where two stages invade together",
        ),
        pytest.param(
            "x = x*(1 - x - a*y - 0.8*z); y = y*(1 - y - a*z - 0.8*x); z = z*(1 - z - a*x - 0.8*y)",
            *(1, (0, 2), [("branch", 1)] * 3 + [("hopf", 1.2)]),
            id="May-Leonard",
        ),
    ],
)
def test_textbook_populations(equations, top, limits, points):
    states = " ".join("xyz"[: equations.count("=")])
    found = bs.bifurcations(written(equations, (0, top), states, a=1), "a", limits)
    assert listed(found) == near(*points)
    assert found.branch_finished.all()
    assert (found.equilibrium >= 0).all()


@pytest.mark.parametrize(("top", "low"), [(5, 0), (5, -0.5), (200, 0)])
def test_branches_that_run_off_along_an_asymptote_breed_no_false_points(top, low):
    bratu = written("x = y - 2*x + a*exp(x); y = x - 2*y + a*exp(y)", (0, top), a=0)
    found = bs.bifurcations(bratu, "a", (low, 0.5))
    assert listed(found) == near(("branch", 3 * np.exp(-3)), ("fold", np.exp(-1)))
    assert found.sizes["branch_index"] == 2
    assert found.branch_finished.all()


@pytest.mark.parametrize(("equations", "stops"), [("x = sqrt(a) - x", [0]), ("x = a - x + heav(x)/2", [-0.5, 0])])
def test_a_branch_that_cannot_be_followed_is_reported(equations, stops):
    found = bs.bifurcations(written(equations, a=1), "a", (-1, 1))
    assert ends(found) == ["range stalled"] * len(stops)
    assert not found.branch_finished.any()
    assert listed(found) == []
    reached = [found.value.values[found.branch == i][[0, -1][side]] for i, side in np.argwhere(stalled(found))]
    assert sorted(reached) == pytest.approx(stops, abs=1e-5)


def stalled(diagram):
    return np.array(words(diagram.branch_end)) == "stalled"


def test_a_continuum_is_reported_as_unfinished():
    found = bs.bifurcations(written("S = I/2 - a*S*I; I = a*S*I - I/2", (0, 1), "S I", a=1), "a", (0.1, 2))
    assert found.branch_label.values[~found.branch_finished].tolist() == ["I extinct", "coexistence"]
    assert listed(found) == []


def test_many_populations_say_that_only_stable_branches_are_sought():
    """Each of these uncoupled populations invades at its own value."""
    states = [f"n{i}" for i in range(5)]
    model = written(
        "; ".join(f"{n} = {n}*(a - {i} - {n})" for i, n in enumerate(states)), (0, 6), " ".join(states), a=0
    )
    found = bs.bifurcations(model, "a", (-1, 5), effort=2)
    assert found.branches_followed == "stable"
    assert found.bifurcation_value.values[found.changes_stability] == pytest.approx(range(5), abs=1e-8)


@pytest.mark.parametrize(("hill", "place"), [(2, 2), (3, 1.5 * 0.5 ** (1 / 3))])
@pytest.mark.long
def test_a_pitchfork_is_one_point_wherever_the_steps_fall(hill, place):
    """The symmetric state loses stability where x^hill = 1 / (hill - 1)."""
    model = written(f"x = a/(1 + y^{hill}) - x; y = a/(1 + x^{hill}) - y", (0, 5), "x y", a=1)
    for top in np.random.default_rng(0).uniform(3, 7, 12):
        assert listed(bs.bifurcations(model, "a", (0, top))) == near(("branch", place))


def test_each_pitchfork_of_a_closed_loop_is_one_point():
    found = listed(bs.bifurcations(hard_case("double_pitchfork"), "S", (0.1, 2.5)))
    assert [kind for kind, _ in found] == ["fold", "fold", "branch", "branch", "fold", "fold"]
    assert [value for _, value in found[2:4]] == [digits("0.85883783"), digits("1.00616439")]


def test_a_fold_right_beside_a_branch_point_is_still_found():
    model = written("x = x*(a + b*x - x^2)", (-2, 2), a=1, b=0)
    for b in (0.1, 0.02, 0.003):
        assert listed(bs.bifurcations(model, "a", (-1, 1), {"b": b})) == near(("fold", -(b**2) / 4), ("branch", 0))
