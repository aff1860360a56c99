"""Types, the Routh-Hurwitz test, batching and awkward roots, against closed forms."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from continued import named, words, written
from scipy.linalg import block_diag

import basinscope as bs

ENTRIES = [f"a{i}" for i in range(9)]
LINEAR = bs.Model(
    lambda t, y, p: jnp.array([p[name] for name in ENTRIES]).reshape(3, 3) @ (y - 0.3),
    ["x", "y", "z"],
    dict.fromkeys(ENTRIES, 0),
    dict.fromkeys("xyz", (-1, 1)),
)


def linear(matrix):
    return bs.equilibria(LINEAR, dict(zip(ENTRIES, np.ravel(matrix))), effort=1)


def turning(real):
    return [[real, -2], [2, real]]


def community(count):
    """Lotka-Volterra competitors, with any interactions and growth rates."""

    def field(t, y, p):
        matrix = jnp.array([[p[f"a{i}_{j}"] for j in range(count)] for i in range(count)])
        growth = jnp.array([p[f"r{i}"] for i in range(count)])
        return y * (growth - matrix @ y)

    states = [f"n{i}" for i in range(count)]
    defaults = community_parameters(np.ones((count, count)), np.ones(count))
    return bs.Model(field, states, defaults, box=dict.fromkeys(states, (0, 2)), populations=states)


def community_parameters(matrix, growth):
    interactions = {f"a{i}_{j}": value for (i, j), value in np.ndenumerate(matrix)}
    return interactions | {f"r{i}": value for i, value in enumerate(growth)}


def feasible(matrix, growth):
    for present in map(np.array, itertools.product([False, True], repeat=len(growth))):
        point = np.zeros(len(growth))
        point[present] = np.linalg.solve(matrix[np.ix_(present, present)], growth[present])
        if (point[present] > 0).all():
            yield point


def rows(points):
    return sorted(np.round(list(points), 7).tolist())


@pytest.mark.parametrize(
    ("blocks", "kind"),
    [
        ((-1, -2, -3), "node"),
        ((-1e-5, -1, -1e4), "node"),
        (([[-1, 1], [0, -1]], -2), "node"),
        ((turning(-1), -3), "spiral"),
        ((turning(-1e-8), -3), "spiral"),
        ((1, -2, -3), "saddle"),
        ((turning(-1), 3), "saddle_focus"),
        ((turning(1), -3), "saddle_focus"),
        ((1, 2, 3), "source"),
        ((turning(1), 3), "source"),
        ((turning(0), -3), "non_hyperbolic"),
        ((0, -1, -2), "non_hyperbolic"),
    ],
)
def test_types(blocks, kind):
    basis = np.random.default_rng(0).normal(size=(3, 3))
    found = linear(basis @ block_diag(*blocks) @ np.linalg.inv(basis))
    assert set(words(found.kind)) == {kind}
    assert (found.stable == (kind in ("node", "spiral"))).all()
    assert (found.routh_hurwitz == found.stable).all()


def test_the_polynomial_and_the_routh_hurwitz_test_of_random_matrices():
    verdicts = set()
    for matrix in np.random.default_rng(0).normal(size=(40, 3, 3)) - np.eye(3):
        found = linear(matrix).squeeze("equilibrium")
        a = -matrix.trace()
        b = (matrix.trace() ** 2 - (matrix @ matrix).trace()) / 2
        c = -np.linalg.det(matrix)
        assert found.jacobian.values == pytest.approx(matrix)
        assert found.characteristic_polynomial.sel(power=[3, 2, 1, 0]).values == pytest.approx([1, a, b, c])
        assert found.hurwitz_determinants.values == pytest.approx([a, a * b - c, c * (a * b - c)])
        assert found.routh_hurwitz == found.stable == (a > 0 and c > 0 and a * b > c)
        verdicts.add(bool(found.stable))
    assert verdicts == {False, True}


def test_every_face_of_random_communities():
    model = community(4)
    random = np.random.default_rng(0)
    for _ in range(25):
        matrix = random.uniform(-0.3, 1.5, (4, 4))
        growth = random.uniform(-0.2, 1, 4)
        found = bs.equilibria(model, community_parameters(matrix, growth))
        assert rows(found.point.values) == rows(feasible(matrix, growth))
        assert (found.routh_hurwitz == found.stable).all()
        assert found.faces_searched == "all"


def test_a_large_community_says_that_faces_are_sampled_and_has_its_stable_point():
    model = community(8)
    random = np.random.default_rng(1)
    noise = random.uniform(0, 0.3, (8, 8))
    growth = random.uniform(0.3, 1, 8)
    matrix = noise + noise.T + np.eye(8)  # positive definite, so one point is stable: the one that none can invade
    expected = [point for point in feasible(matrix, growth) if (growth - matrix @ point < 1e-12).all()]
    found = bs.equilibria(model, community_parameters(matrix, growth), effort=2)
    assert found.faces_searched == "sample"
    assert rows(found.point.values[found.stable]) == rows(expected)


def test_one_call_maps_existence_and_stability():
    model = written("x = x*(1 - x/K) - x*y/(1 + x); y = x*y/(1 + x) - d*y", (0, 4), "x y", K=3, d=0.4)
    found = bs.equilibria(model, {"K": np.linspace(0.11, 6, 17), "d": np.linspace(0.8, 0.1, 12)})
    assert found.label.values.tolist() == ["all extinct", "y extinct", "coexistence"]
    assert found.point.dims == ("K", "d", "equilibrium", "state")
    prey = found.isel(equilibrium=1)
    both = found.isel(equilibrium=2)
    x = found.d / (1 - found.d)
    assert (prey.stable == (x > found.K)).all()
    assert (both.exists == (x < found.K)).all()
    assert (both.stable == (x < found.K) & (2 * x + 1 > found.K)).all()
    assert abs(both.point.sel(state="y") - (1 + x) * (1 - x / found.K)).max() < 1e-12
    assert (both.point.isnull() == ~both.exists).all()
    assert set(np.array(words(both.kind))[~both.exists]) == {"none"}


def test_a_point_does_not_depend_on_its_batch():
    values = np.random.default_rng(0).uniform(0.01, 0.8, 40)
    together = bs.equilibria(named("kleptoparasitism"), {"mu1": values})
    for i in (0, 19, 39):
        alone = bs.equilibria(named("kleptoparasitism"), {"mu1": values[i]})
        one = together.isel(mu1=i)
        assert sorted(alone.point.values.tolist()) == sorted(one.point.values[one.exists].tolist())


def test_an_equilibrium_keeps_its_slot_along_a_shuffled_axis():
    values = np.random.default_rng(0).permutation(np.linspace(-1, 1, 41))
    found = bs.equilibria(written("x = a + x - x^3", a=0), {"a": values})
    third = np.sign(found.point) * (abs(found.point) > 3**-0.5)
    assert (third.min("a") == third.max("a")).all()
    assert found.n_equilibria.values.tolist() == np.where(abs(values) < 2 / 27**0.5, 3, 1).tolist()


@pytest.mark.parametrize(
    ("equations", "options", "points", "kinds"),
    [
        ("x = x*(1 - x) - 0.25", {}, [0.5], "non_hyperbolic"),
        ("x = -x^3", {}, [0], "non_hyperbolic"),
        ("x = 1 + x^2", {}, [], ""),
        ("x = exp(-x^2)", {}, [], ""),
        ("x = 500 - x", {}, [500], "node"),
        ("x = 0.5 - sin(x)", {"angles": "x"}, [np.pi / 6, 5 * np.pi / 6], "node source"),
        ("x = x*(x - 1e-4)*(1 - x)", {"box": (0, 2), "populations": "x"}, [0, 1e-4, 1], "node source node"),
        ("x = x*(1 - x/3e12)", {"box": (0, 1e13), "populations": "x"}, [0, 3e12], "source node"),
        ("x = 2 - x - x^2", {"box": (0, 2), "populations": "x"}, [1], "node"),
        ("x = sqrt(x) - x", {"box": (0, 2), "populations": "x"}, [0, 1], "not_smooth node"),
    ],
)
def test_awkward_roots(equations, options, points, kinds):
    found = bs.equilibria(written(equations, **options))
    assert found.point.values.ravel() == pytest.approx(points, rel=1e-6, abs=1e-12)
    assert words(found.kind) == kinds.split()


def test_a_continuum_gives_a_few_points_that_are_not_called_stable():
    found = bs.equilibria(written("S = I/2 - S*I; I = S*I - I/2", (0, 1), "S I"))
    assert 2 <= found.n_equilibria <= 7
    assert set(words(found.kind)) == {"non_hyperbolic"}
    assert found.point.values[found.survives.sel(state="I"), 0] == pytest.approx(0.5)
