"""The corpus's reference for generated models, against closed forms. Switches in time need heyoka."""

import math

import numpy as np
import pytest

from benchmarks.corpus.community import Community
from benchmarks.corpus.community_following import CommunityFollower
from benchmarks.corpus.solvers import Lsoda, solver_for
from benchmarks.corpus.systems import System


@pytest.fixture(params=["lsoda", "taylor"])
def solver(request):
    return Lsoda if request.param == "lsoda" else request.getfixturevalue("taylor")


@pytest.fixture
def taylor():
    pytest.importorskip("heyoka")
    return solver_for


def system_of(x, y, period=None):
    lines = ['populations = ["x", "y"]', f"forcing_period = {period}" if period else ""]
    lines += ["[equations]", f'x = "{x}"', f'y = "{y}"', "[box]", "x = [0, 1]", "y = [0, 1]"]
    return System(name="generated/test", text="\n".join(lines))


def fate_of(system, start, solver):
    with np.errstate(all="ignore"):
        return CommunityFollower(system, solver).follow(np.array(start, float))


@pytest.mark.parametrize(("loss", "power"), [("sqrt(x)", 0.5), ("x^0.8", 0.8)])
def test_a_herd_collapses_at_the_time_of_the_closed_form(solver, loss, power):
    community = Community(system_of(f"-{loss}*y", "y*(1 - y)"), dead=np.zeros(2, bool))
    times, states = solver(community).record(0.0, np.zeros(2), np.ones(2), 100.0, 5000)
    assert times[-1] == pytest.approx(1 / (1 - power), abs=1e-4)
    assert community.collapsing(times[-1], states[-1]).tolist() == [True, False]


def test_the_others_go_on_after_a_death(solver):
    fate = fate_of(system_of("x*(1 - x) - 2*sqrt(x)*y", "y*(0.7 - y) + sqrt(x)*y"), [0.5, 0.5], solver)
    assert fate.kind == "rest"
    assert fate.mean == pytest.approx([0, 0.7])
    assert fate.extinct == [True, False]
    assert fate.isolated
    assert fate.spirals is None
    assert math.isnan(fate.exponent)


RATIO = system_of("x*(1 - x) - 1.86*x*y/(x + y)", "0.5*y*(x/(x + y) - 0.5)")


def test_both_die_out_at_an_origin_of_zero_over_zero(solver):
    fate = fate_of(RATIO, [0.5, 0.5], solver)
    assert fate.kind == "rest"
    assert fate.extinct == [True, True]
    assert math.isnan(fate.exponent)


def test_a_listed_singular_point_gets_no_trace(solver):
    herd = system_of("x*(1 - x) - sqrt(x)*y", "sqrt(x)*y - 0.7*y")  # equal traces would grow to coexistence
    assert fate_of(herd, [0, 0], solver).extinct == [True, True]


def test_prey_returns_once_its_predator_has_fallen_past_it(solver):
    """Both fall at first, the prey at 0.05 and the predator at 0.5."""
    system = system_of("x*(1 - x) - 1.05*x*y/(x + y)", "y*(0.1*x/(x + y) - 0.5)")
    fate = fate_of(system, [1e-200, 1e-20], solver)
    assert fate.mean == pytest.approx([1, 0])
    assert fate.exponent == pytest.approx(-0.4)


def test_a_population_that_creeps_back_too_slowly_is_unsettled(solver):
    assert fate_of(system_of("x^2*(1 - x)", "-y"), [1e-40, 0.5], solver).kind == "unsettled"


def test_a_forced_model_rests_on_a_face(solver):
    system = system_of("x*(1 - x) - x*y", "y*(x - 1.2 + 3*sin(2*pi*t/10))", period=10)
    fate = fate_of(system, [0.5, 0.5], solver)
    assert fate.kind == "rest"
    assert fate.mean == pytest.approx([1, 0], abs=1e-6)
    assert fate.extinct == [False, True]


def test_a_cycle_returns_from_a_deep_trough(solver):
    """Over a period the logarithm of x is back where it was, so x has the mean 0.01."""
    fate = fate_of(system_of("x*(0.01 - x + 40*sin(2*pi*t/10))", "y*(1 - y)", period=10), [1e-56, 0.5], solver)
    assert fate.kind == "periodic"
    assert fate.period == 10
    assert fate.low[0] < 1e-50
    assert fate.mean == pytest.approx([0.01, 1], rel=1e-2)
    assert fate.extinct == [False, False]


@pytest.mark.parametrize(
    "pulse",
    [
        "(mod(t, 10) > 5)*(mod(t, 10) < 5.001)/0.001",
        "if(mod(t, 10) < 0.001, 1000, 0)",
        "exp(-((mod(t, 10) - 3)/0.02)^2)/(0.02*sqrt(pi))",
    ],
)
def test_no_pulse_is_missed(taylor, pulse):
    """On the cycle the mean rate per head is zero, so x has the mean 1 - 2/10."""
    fate = fate_of(system_of(f"x*(1 - x) - 2*x*{pulse}", "-y", period=10), [0.5, 0.5], taylor)
    assert fate.kind == "periodic"
    assert fate.mean[0] == pytest.approx(0.8, rel=1e-4)
    assert fate.extinct == [False, True]
