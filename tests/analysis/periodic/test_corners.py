"""Cycles of fields that are continuous but have corners, against exact maps and published values."""

from unittest import mock

import numpy as np
import pytest
from continued import hard_case, words, written
from cycling import ends, forced
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import basinscope as bs
from basinscope.analysis.periodic.branches import SweptCycle
from basinscope.analysis.periodic.matching import SampledCycle
from basinscope.analysis.resilience.closing import close
from basinscope.models.system import system_of


def swept(rates, start, period, share):
    """In place of the coarse sweep, which takes long to compile: the cycle of this period that SciPy settles on."""
    times = period * (60 + np.arange(32) / 32)
    states = solve_ivp(rates, (0, times[-1]), start, "LSODA", times, rtol=1e-9, atol=1e-9).y.T
    found = SweptCycle(np.ones(len(start), bool), SampledCycle(np.array([share]), period, states))
    return mock.patch("basinscope.sweeps.api.branches.cycle_search.swept_cycles", lambda *_: [[found]])


def stopped(t, y, drive):
    """A driven spring that meets a second, stiffer one at x = 1."""
    return [y[1], -0.1 * y[1] - y[0] - 5 * max(y[0] - 1, 0) + drive * np.cos(0.8 * t)]


def exact_multipliers(start, period, drive):
    """The flow is linear on either side, so they follow from the times at which SciPy sees it cross."""
    orbit = solve_ivp(
        stopped, (0, period), start, "DOP853", events=lambda t, y, _: y[0] - 1, args=(drive,), rtol=1e-12, atol=1e-12
    )
    matrix = np.eye(2)
    beyond = start[0] > 1
    for duration in np.diff([0, *orbit.t_events[0], period]):
        matrix = expm(duration * np.array([[0, 1], [-6 if beyond else -1, -0.1]])) @ matrix
        beyond = not beyond
    return np.linalg.eigvals(matrix)


@pytest.mark.parametrize("excess", ["max(x - 1, 0)", "heav(x - 1)*(x - 1)"])
def test_a_cycle_grazes_a_soft_stop_and_doubles(excess):
    model = forced(f"x = v; v = -0.1*v - x - 5*{excess} + A*cos(0.8*t)", "2*pi/0.8", (-3, 3), A=0.3)
    with swept(lambda t, y: stopped(t, y, 0.21), [0, 0], period=2 * np.pi / 0.8, share=0.1):
        found = bs.cycles(model, "A", (0.1, 1.2))
    assert ends(found) == [["range", "range"], ["joins", "joins"]]
    assert words(found.bifurcation_kind) == ["period_doubling"] * 2
    for i in found.bifurcation_point.values:
        cycle = found.isel(point=i)
        multipliers = exact_multipliers(cycle.orbit.values[0], float(cycle.period), float(cycle.value))
        assert multipliers.real.min() == pytest.approx(-1, abs=1e-5)


@pytest.mark.slow
def test_a_doubled_cycle_leaves_each_doubling_of_a_flow_with_a_corner():
    found = bs.cycles(hard_case("kink_doubling"), "a", (4.5, 6))
    assert found.branch_finished.all()
    branches = [
        branch.sortby("value") for _, branch in found[["value", "period", "stable", "branch"]].groupby("branch")
    ]
    for a, period in [(5.40, 35.198), (5.15, 27.210), (4.69, 38.316)]:
        stable = [branch for branch in branches if np.interp(a, branch.value, branch.stable, left=0, right=0) > 0]
        assert pytest.approx(period, abs=1e-3) in [np.interp(a, branch.value, branch.period) for branch in stable]
    tops = [(float(branch.value[-1]), float(branch.period[-1])) for branch in branches]
    assert (pytest.approx(5.49673, abs=1e-4), pytest.approx(17.47, abs=5e-3)) in tops


@pytest.mark.parametrize("phase", [-1e-3, 1e-3, 0.7])
def test_a_cycle_keeps_its_phase_when_its_mesh_is_pinned(phase):
    """The unit circle is run at speed 1. It repels at the rate |y|, whose integral over a lap is 4."""
    growth = "abs(y)*(x^2 + y^2 - 1)/2"
    system = system_of(written(f"x = {growth}*x - y; y = {growth}*y + x"))
    times = np.linspace(0, 2 * np.pi, 150)
    circle = np.column_stack([np.cos(times + phase), np.sin(times + phase)])
    cycle = close(system, system.theta, times=times, states=circle, present=np.ones(2, bool), forcing=np.inf)
    assert cycle.growth == pytest.approx(4, abs=1e-7)
    assert cycle.at(times) == pytest.approx(circle, abs=0.01)


def test_a_stiff_relaxation_cycle_is_pinned_where_it_leaves_its_slow_manifold():
    def rates(t, y):
        return [100 * (y[1] - y[0] + abs(y[0] + 1) - abs(y[0] - 1)), -y[0]]

    passages = solve_ivp(rates, (0, 6), [2, 0], "LSODA", events=lambda t, y: y[0], rtol=1e-11, atol=1e-11).t_events[0]
    period = passages[-1] - passages[-3]
    model = written("x = 100*(y - x + abs(x + 1) - abs(x - 1)); y = a - x", (-4, 4), a=0)
    with swept(rates, [2, 0], period=period, share=0.5):
        found = bs.cycles(model, "a", (-0.8, 0.8))
    assert ends(found) == [["range", "range"]]
    assert found.period.values[found.value == 0] == pytest.approx([period], rel=1e-7)
    assert found.period.values[0] == pytest.approx(found.period.values[-1], rel=1e-7)  # mirror images
