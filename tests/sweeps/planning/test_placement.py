"""Where starts begin when totals are held."""

import numpy as np
import pytest
from conserving import ENZYME, RIVALS, held
from scipy.stats import beta, kstest

import basinscope as bs
from basinscope.models.parameters import parameter_grid
from basinscope.sweeps.planning.starts import starts_of


def placed(model, params=None, initial=None, samples=None):
    """(points, starts, states)"""
    grid = parameter_grid(model, params)
    starts = starts_of(model, initial, samples, 0, grid)
    return starts.placed(starts.at(np.arange(starts.size)), grid.thetas()).reshape(grid.size, starts.size, -1)


def test_samples_are_even_over_the_feasible_set_of_each_point():
    def dimers(t, y, p):
        return [2 * (y[1] - y[0] ** 2), y[0] ** 2 - y[1] + y[2] - y[1], y[1] - y[2]]

    totals = [0, 2, 50]
    y = placed(held(dimers, ["M", "D", "F"], {}, {}), {"total_M": totals}, samples=1024)
    assert (y[0] == 0).all()
    for starts, total in zip(y[1:], totals[1:]):
        shares = starts * [1, 2, 2] / total
        assert shares.sum(axis=1) == pytest.approx(1, rel=1e-11)
        assert max(kstest(share, beta(1, 2).cdf).statistic for share in shares.T) < 0.03


def test_samples_meet_totals_that_share_a_state():
    e, es, s, product = placed(ENZYME, {"total_E": [1e-6, 1, 100]}, {"P": 1}, 256).T
    assert (e + es) / [1e-6, 1, 100] == pytest.approx(1, rel=1e-11)
    assert s + es == pytest.approx(2, rel=1e-11) and (product == 1).all() and min(e.min(), es.min(), s.min()) > 0


def test_states_that_are_left_out_make_up_the_totals():
    y = placed(ENZYME, initial={"ES": [0.25, 1, 1.5]})[0]
    assert y[:2] == pytest.approx(np.array([[0.75, 0.25, 2.75, 0], [0, 1, 2, 0]])) and np.isnan(y[2]).all()
    assert placed(ENZYME, initial={"S": 1, "ES": 0})[0, 0] == pytest.approx([1, 0, 1, 2])


def test_a_start_that_gives_every_state_is_scaled_only_to_a_total_that_varies():
    assert placed(RIVALS, {"total_a": [2, 4]}, [[0.25, 0.75]])[:, 0] == pytest.approx(np.array([[0.5, 1.5], [1, 3]]))
    with pytest.raises(bs.InputError, match=r"A start has a \+ b = 2, but that total is held at 1.*'total_a'"):
        placed(RIVALS, initial=[[0.5, 0.5], [1, 1]])


def test_the_default_total_follows_the_start():
    assert placed(RIVALS, {"a0": [1, 3]}, samples=4).sum(axis=2) == pytest.approx(np.array([[1.5] * 4, [3.5] * 4]))
    assert placed(RIVALS, {"a0": 3, "total_a": 7}, {})[0, 0] == pytest.approx([6, 1])


@pytest.mark.parametrize(
    ("params", "initial", "words"),
    [
        ({"total_a": [-1, 2]}, None, r"'total_a' is -1, but a \+ b is never negative"),
        ({"total_a": [1, 2], "a0": 3}, None, "include its default, 1, at which it follows"),
        (None, {"a": [2, 3]}, "No start is feasible"),
    ],
)
def test_totals_that_mean_nothing_are_refused(params, initial, words):
    with pytest.raises(bs.InputError, match=words):
        placed(RIVALS, params, initial)


def test_a_law_that_a_switch_breaks_is_refused_there():
    model = held(lambda t, y, p: [y[1] - y[0], y[0] - y[1] * (1 + (p["k"] > 5))], ["a", "b"], {"k": 1}, {})
    with pytest.raises(bs.InputError, match=r"a \+ b is not conserved at these parameter values"):
        placed(model, {"k": [1, 6]})
