"""Equilibria, branches and cycles of models with a common phase, or with a large total in a stiff network."""

import jax.numpy as jnp
import numpy as np
import pytest
from continued import digits, hard_case, listed, near, words, written

import basinscope as bs

PAIR = "a = w + K*sin(b - a); b = 2 + K*sin(a - b)"  # d = a - b obeys Adler's equation d' = w - 2 - 2 K sin(d)


def test_a_locked_pair_is_an_equilibrium_however_fast_it_turns():
    found = bs.equilibria(written(PAIR, angles="a b", w=1, K=1), {"K": [0, 0.2, 1]})
    assert found.n_equilibria.values.tolist() == [0, 0, 2]
    locked = found.isel(K=2)
    locked = locked.isel(equilibrium=locked.stable.values).squeeze("equilibrium")
    assert locked.point.values == pytest.approx([-np.pi / 6, 0])
    assert locked.eigenvalues.values == pytest.approx([-np.sqrt(3)])
    assert locked.jacobian.values == pytest.approx(np.sqrt(3) / 2 * np.array([[-1, 1], [1, -1]]))


def test_a_pair_unlocks_at_a_fold_and_then_slips():
    model = written(PAIR, angles="a b", w=1, K=1)
    assert listed(bs.bifurcations(model, "K", (0, 2))) == near(("fold", 0.5))
    slipping = bs.cycles(model, "K", (0, 0.4))
    assert slipping.sizes["point"] > 2 and slipping.sizes["multiplier"] == 1
    assert slipping.period.values == pytest.approx(2 * np.pi / np.sqrt(1 - 4 * slipping.value.values**2), rel=1e-6)


def test_a_lone_phase_that_turns_is_no_equilibrium():
    assert bs.equilibria(written("r = r*(1 - r^2); a = 1", angles="a")).n_equilibria == 0


def test_a_chain_of_machines_unlocks_where_its_busiest_line_is_full():
    """Along a chain each line carries the sum of the powers before it, which is at most 2."""
    power = np.array([1, 0.5, 0.5, -0.5, -0.3, -0.4, -0.2, -0.6])
    n = len(power)

    def field(t, y, p):
        flows = jnp.pad(p["K"] * jnp.sin(-jnp.diff(y[:n])), 1)
        return jnp.concatenate([y[n:], power - 0.1 * y[n:] - jnp.diff(flows)])

    phases = [f"a{i}" for i in range(n)]
    speeds = [f"w{i}" for i in range(n)]
    model = bs.Model(field, phases + speeds, {"K": 4}, dict.fromkeys(speeds, (-5, 5)), angles=phases)
    found = bs.equilibria(model)
    (locked,) = found.point.values[found.stable.values]
    assert -np.diff(locked[:n]) == pytest.approx(np.arcsin(np.cumsum(power)[:-1] / 4))
    diagram = bs.bifurcations(model, "K", (1, 5), effort=2)
    assert listed(diagram) == near(("fold", 2)) and diagram.branch_finished.all()


def test_a_stiff_network_with_a_large_total_has_its_hopf_point():
    found = bs.bifurcations(hard_case("large_total", totals=True), "k9", (1e-4, 1e-3))
    assert words(found.branch_end) == [["range", "range"]]
    assert listed(found) == [("hopf", digits("5.1607379e-4"))]
    assert found.frequency.values[0] == digits("0.0032299")
    np.testing.assert_array_equal(found.stable, found.value < found.bifurcation_value.values[0])


@pytest.mark.parametrize(("pool", "fast"), [(1e8, 1e9), (1e12, 1e12)])
def test_a_brusselator_that_is_fed_from_a_vast_pool_oscillates_from_b_equal_to_two(pool, fast):
    def field(t, y, p):
        P, X, Y, Z = y
        fed = P / pool
        made = p["k"] * Z
        return [X - fed, fed - (p["b"] + 1) * X + made, p["b"] * X - X * X * Y, X * X * Y - made]

    box = {"P": (0, pool), "X": (0, 5), "Y": (0, 5), "Z": (0, 1)}
    params = {"b": 1.5, "k": fast}
    start = {"P": pool, "X": 1, "Y": 2, "Z": 0}
    model = bs.Model(field, list(box), params, box, populations=list(box), start=start, totals=True)
    found = bs.bifurcations(model, "b", (1, 3))
    assert listed(found) == near(("hopf", 2), within=1e-6) and found.branch_finished.all()
