"""Finding conservation laws, and the term that holds their totals."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from continued import written
from scipy.linalg import null_space

import basinscope as bs
from basinscope.models.system import free_system_of, system_of
from basinscope.models.totals import laws as finding

ENZYME = "ES = a*E*S - (b + c)*ES; E = (b + c)*ES - a*E*S; S = b*ES - a*E*S + d*P; P = c*ES - d*P"


def network(seed, species=7, reactions=4):
    """Random reversible mass action, with rate constants over eight decades. Also its stoichiometry."""
    rng = np.random.default_rng(seed)
    used, made = rng.choice(3, (2, reactions, species), p=[0.7, 0.2, 0.1])
    params = {f"k{i}": 10 ** rng.uniform(-4, 4) for i in range(2 * reactions)}

    def field(t, y, p):
        forth, back = jnp.array([p[name] for name in params]).reshape(2, -1)
        return (forth * (y[None] ** used).prod(axis=1) - back * (y[None] ** made).prod(axis=1)) @ (made - used)

    names = [f"x{i}" for i in range(species)]
    return bs.Model(field, names, params, dict.fromkeys(names, (0, 3)), populations=names, totals=True), made - used


@pytest.mark.parametrize(
    ("equations", "params", "laws"),
    [
        ("S = m*(S + I + R) - S*I - m*S; I = S*I - I - m*I; R = I - m*R", {"m": 0.1}, ["S + I + R"]),
        (ENZYME, {"a": 1e9, "b": 1e6, "c": 1e-3, "d": 1e-7}, ["ES + E", "ES + S + P"]),
        ("D = M^2 - D; M = 2*(D - M^2)", {}, ["2*D + M"]),
        ("A = -A*B; B = -A*B", {}, ["A - B"]),
        ("A = k*(B - A)/V; B = k*(A - B)/W", {"k": 1, "V": 1e-15, "W": 3e-14}, ["V*A + W*B"]),
        ("N = (P - N*P)/Y^2; P = N*P - P", {"Y": 0.4}, ["Y^2*N + P"]),
        ("A = B - A; B = A - B - leak*B", {"leak": 0}, []),
        ("A = k*(B - A); B = k*(A - B) - leak*B", {"k": 1e9, "leak": 1e-9}, []),
        ("A = B - A; B = A - B - heav(B - 9)", {}, []),
        ("A = (B - A)/(1 + k); B = A - B", {"k": 2}, []),
        ("A = 0; B = 0", {}, []),
    ],
)
def test_laws_hold_for_all_parameters_and_are_positive_where_they_can_be(equations, params, laws):
    assert bs.conservation_laws(written(equations, box=(0, 10), **params)).formula.values.tolist() == laws


def test_a_support_that_rounding_made_too_wide_gives_no_second_law(monkeypatch):
    supports = finding._supports
    monkeypatch.setattr(finding, "_supports", lambda basis: [*supports(basis), np.ones(3, bool)])
    model = written("A = B - A; B = A - B; C = 1 - C", box=(0, 10))
    assert bs.conservation_laws(model).formula.values.tolist() == ["A + B"]


@pytest.mark.parametrize("seed", range(4))
def test_the_laws_of_a_network_span_the_null_space_of_its_stoichiometry(seed):
    model, changes = network(seed)
    weight = bs.conservation_laws(model).weight.values
    assert np.linalg.matrix_rank(weight) == len(weight) == null_space(changes).shape[1]
    assert np.abs(changes @ weight.T).max() < 1e-12

    # The added term draws each total back at one rate, and is zero once they are right.
    system, y = system_of(model), np.random.default_rng(seed).uniform(0.1, 3, 7)
    added = jax.jit(system.totals.restoring)
    excess = weight @ y - system.theta[-len(weight) :]
    assert weight @ added(y, system.theta) == pytest.approx(-system.restoring_rate * excess, rel=1e-8)
    own = np.r_[system.theta[: -len(weight)], weight @ y]
    assert np.abs(added(y, own)).max() < 1e-12 * system.restoring_rate
    assert free_system_of(model).totals is None


def test_a_total_is_a_parameter_whose_default_is_that_of_the_start():
    def exchange(t, y, p):
        return [y[1] - y[0], y[0] - y[1]]

    box = {"a": (0, 4), "b": (0, 5)}
    model = bs.Model(exchange, ["a", "b"], {"total_a": 1}, box, start={"a": 0.1, "b": 0.2}, totals=True)
    assert (model.totals, model.params) == ({"total_a_": "a + b"}, {"total_a": 1, "total_a_": 0.3})
    assert pickle.loads(pickle.dumps(model)) == model
    assert bs.Model(exchange, ["a", "b"], box=box, totals=True).params == {"total_a": 4}
    assert bs.Model(exchange, ["a", "b"], box=box).params == {}
    with pytest.raises(bs.InputError, match="totals must be True or False"):
        bs.Model(exchange, ["a", "b"], box=box, totals={"a + b": 1})


def test_a_model_without_laws_is_the_same_with_totals():
    assert bs.load_model("kleptoparasitism", totals=True) == bs.load_model("kleptoparasitism")
