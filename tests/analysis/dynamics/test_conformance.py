"""What the search expects of every `Dynamics`. A new kind of system adds a `Case`.

Each case has two parameter points with one stable cycle each, and a way to advance a state that shares no code with us.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from outcomes import dynamics_at, model_of
from scipy.integrate import solve_ivp

import basinscope as bs
from basinscope.analysis.attractors import search
from basinscope.analysis.attractors.rounds import InitialStates
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.categories import Code, Kind, Reason
from basinscope.analysis.integration.legs import RUNNING, STRIDE, Leg, TangentLeg, TrapRange

POINT = np.array([0, 0, 1, 1])
RTOL = 1e-9
SHIFT = 3.0  # the centre of the circle, which keeps its first state a population
HALVING = {"every": 2 * np.pi, "set": {"x": lambda t, y, p: y[0] / 2}}


class Case(NamedTuple):
    make: Callable
    advance: Callable  # (state, parameter, duration) -> state
    starts: list
    undefined: list  # a state at which the motion is NaN
    period: float  # of the stable cycle
    exponent: Callable  # its largest that is not along it, from the parameter


def undefined_below(y, edge=-5):
    return 0 * jnp.sqrt(y - edge)


def circle(t, state, mu):
    """r' = r (mu - r^2) for the logarithm of a population, and a second state."""
    x, y = jnp.log(state[0]) - np.log(SHIFT), state[1]
    growth = mu - x * x - y * y
    return [state[0] * (growth * x - y), growth * y + x]


def driven(t, state, a):
    """Its multipliers over a period are exp(-2 pi a) and exp(-4 pi)."""
    x, y = state
    return [-a * x + jnp.cos(t) + y, -2 * y + jnp.sin(t)]


def henon(state, a):
    """For 0.3675 < a < 0.9125 it has a stable cycle of period 2."""
    x, y = state
    return [1 - a * x * x + y, 0.3 * x]


def henon_exponent(a):
    trace = 4 * (0.49 - a) + 0.6  # of the two steps' product, since the cycle's x multiply to (0.49 - a) / a^2
    return np.log(np.abs(np.roots([1, -trace, 0.09])).max()) / 2


def flow_of(field, thetas, box, solver="auto", **options):
    def rhs(t, y, p):
        first, second = field(t, y, p["p"])
        return [first, second + undefined_below(y[1])]

    return dynamics_at(bs.Model(rhs, list(box), {"p": 1.0}, box, **options), thetas, solver)


def by_scipy(field):
    def advance(state, parameter, duration):
        def rates(t, y):
            return np.array(field(t, y, parameter))

        return solve_ivp(rates, (0, duration), state, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]

    return advance


def iterate(state, a, duration):
    return np.array(functools.reduce(lambda state, _: henon(state, a), range(round(duration)), state))


def henon_map():
    def rhs(x, y, a):
        first, second = henon((x, y), a)
        return [first, second + undefined_below(y)]

    return dynamics_at(model_of(rhs, {"x": (-1.5, 1.5), "y": (-0.5, 0.5)}, {"a": 1.0}, discrete=True), [[0.5], [0.8]])


def pulsed(state, a, duration):
    """`driven`, with x halved at each whole period."""
    periods, rest = divmod(duration + 1e-9, 2 * np.pi)
    for _ in range(int(periods)):
        state = by_scipy(driven)(state, a, 2 * np.pi) * [0.5, 1]
    return by_scipy(driven)(state, a, rest)


FLOW = Case(
    make=lambda: flow_of(circle, [[0.25], [0.5]], {"n": (0, 8), "y": (-2, 2)}, populations=["n"]),
    advance=by_scipy(circle),
    starts=[[4, 0.1], [2, -0.5], [4, 0.1], [3.5, 1]],
    undefined=[4, -6],
    period=2 * np.pi,
    exponent=lambda mu: -2 * mu,
)
CASES = {
    "flow": FLOW,
    "flow, in steps for stiff orbits": FLOW._replace(make=lambda: FLOW.make().for_stiff_orbits),
    "forced flow": Case(
        make=lambda: flow_of(driven, [[0.2], [0.5]], {"x": (-2, 2), "y": (-2, 2)}, forcing_period=2 * np.pi),
        advance=by_scipy(driven),
        starts=[[1, 0.1], [-1, -0.5], [1, 0.1], [0.5, 1]],
        undefined=[1, -6],
        period=2 * np.pi,
        exponent=lambda a: -a,
    ),
    "flow with pulses": Case(
        make=lambda: flow_of(driven, [[0.2], [0.5]], {"x": (-2, 2), "y": (-2, 2)}, resets=[HALVING]),
        advance=pulsed,
        starts=[[1, 0.1], [-1, -0.5], [1, 0.1], [0.5, 1]],
        undefined=[1, -6],
        period=2 * np.pi,
        exponent=lambda a: -a + np.log(0.5) / (2 * np.pi),
    ),
    "map": Case(
        make=henon_map,
        advance=iterate,
        starts=[[0.1, 0.1], [-0.2, 0.0], [0.1, 0.1], [0.4, -0.1]],
        undefined=[0, -6],
        period=2,
        exponent=henon_exponent,
    ),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return CASES[request.param]


@pytest.fixture(scope="module")
def dynamics(case):
    return case.make()


@pytest.fixture
def starts(case):
    return np.array(case.starts, float)


@pytest.fixture
def legs(dynamics, starts):
    return Leg(point=POINT, start=dynamics.start(POINT, starts, np.zeros(4)), rtol=RTOL, budget=4 * STRIDE)


def advanced(case, dynamics, starts, durations):
    parameters = dynamics.thetas[POINT, 0]
    return np.array([case.advance(*row) for row in zip(starts, parameters, np.broadcast_to(durations, len(starts)))])


def test_a_position_gives_its_state_back(dynamics, starts):
    np.testing.assert_allclose(dynamics.states(dynamics.position(starts).u), starts, rtol=1e-14)


def test_a_leg_moves_each_orbit_under_its_own_parameters(case, dynamics, starts, legs):
    end = dynamics.follow(legs)
    assert (end.outcome == RUNNING).all() and (end.steps == 4 * STRIDE).all() and (end.elapsed > 0).all()
    np.testing.assert_allclose(
        dynamics.states(end.position.u), advanced(case, dynamics, starts, end.elapsed), atol=1e-6
    )
    assert ((end.trough <= end.position.u) & (end.position.u <= end.peak)).all()
    assert not len(dynamics.mishaps(POINT, end).rows)
    assert (dynamics.hindrance(end.position) == Reason.NONE).all()


def test_a_position_holds_all_that_is_needed_to_go_on(dynamics, legs):
    half = legs._replace(budget=2 * STRIDE)
    first = dynamics.follow(half)
    second = dynamics.follow(half._replace(start=first.position))
    whole = dynamics.follow(legs)
    np.testing.assert_allclose(second.position.u, whole.position.u, atol=1e-9)
    np.testing.assert_allclose(first.elapsed + second.elapsed, whole.elapsed)


def test_a_leg_that_pauses_ends_at_its_first_crossing_after_a_time(case, dynamics, starts, legs):
    after = 3.25 * case.period
    frame = dynamics.frame(advanced(case, dynamics, starts, 10 * case.period), np.zeros(starts.shape, bool))
    normal = dynamics.section_normal(frame, dynamics.thetas[POINT], np.full(4, 0.01))
    traps = frame.trap(np.tile(1e-3 * np.eye(2), (4, 1, 1)), patience=np.inf, normal=normal)
    own = TrapRange(first=np.arange(4), count=1, sections=1)
    end = dynamics.follow(legs._replace(budget=10**5, traps=own, after=after, pauses=True), traps)

    assert end.outcome.tolist() == [0, 1, 2, 3]
    crossing = dynamics.states(end.crossing)
    np.testing.assert_allclose(crossing, advanced(case, dynamics, starts, end.crossing_time), atol=1e-5)
    if dynamics.strobed:
        strobe = dynamics.periods[POINT]
        np.testing.assert_allclose(end.crossing_time, np.ceil(after / strobe) * strobe)
    else:
        assert ((after < end.crossing_time) & (end.crossing_time < after + 1.1 * case.period)).all()
        np.testing.assert_allclose((frame.offsets(crossing[:, None])[:, 0] * normal).sum(axis=1), 0, atol=1e-9)


def test_the_tangents_are_the_derivative_of_the_motion(case, dynamics, starts):
    frame = dynamics.frame(starts, np.zeros(starts.shape, bool))
    legs = TangentLeg(
        point=POINT,
        u=frame.centre,
        logged=frame.logged,
        unit=frame.unit,
        basis=np.tile(np.eye(2), (4, 1, 1)),
        rtol=RTOL,
        budget=10**5,
        segment_time=1.0,
        segments=2,
    )
    end, segment_ends = dynamics.carry_tangents(legs)
    np.testing.assert_allclose(dynamics.states(segment_ends[:, 0]), advanced(case, dynamics, starts, 1), atol=1e-6)
    np.testing.assert_allclose(dynamics.states(end.u), advanced(case, dynamics, starts, 2), atol=1e-6)

    def end_from(offset):
        ends = advanced(case, dynamics, frame.shifted(np.tile(offset, (4, 1))), 2)
        return frame.offsets(ends[:, None])[:, 0]

    derivative = np.stack([(end_from(nudge) - end_from(-nudge)) / 2e-5 for nudge in 1e-5 * np.eye(2)], axis=2)
    np.testing.assert_allclose(end.basis @ end.triangle, derivative, atol=1e-4)
    np.testing.assert_allclose(end.growth.sum(axis=1), np.log(np.abs(np.linalg.det(derivative))), atol=1e-3)
    assert np.isnan(dynamics.carry_tangents(legs._replace(budget=1))[0].u).all()


def test_the_search_finds_the_cycle_and_fails_only_where_the_motion_is_undefined(case, dynamics, starts):
    states = np.vstack([starts, case.undefined])
    labels = search.label(
        dynamics, Settings(), InitialStates(point=np.append(POINT, 1), state=states, phase=np.zeros(5))
    )
    assert labels.basin.tolist() == [0, 0, 0, 0, Code.FAILED]
    found = labels.attractors
    assert found.point.tolist() == [0, 1] and (found.kind == Kind.CYCLE).all()
    np.testing.assert_allclose(found.period, case.period, rtol=1e-6)
    np.testing.assert_allclose(-found.return_rate, [case.exponent(p) for p in dynamics.thetas[:, 0]], rtol=1e-4)


def test_a_forced_model_is_a_plain_flow_where_its_forcing_vanishes():
    def field(t, y, p):
        return [1 - y[0] + p["drive"] * jnp.cos(t)]

    model = bs.Model(field, ["x"], {"drive": 1.0}, {"x": (-2, 2)}, forcing_period=2 * np.pi)
    ds = bs.sweep(model, {"drive": [-1.0, 0.0, 1.0]}, samples=4)
    assert (ds.basin == 0).all() and ds.kind.values.ravel().tolist() == [Kind.CYCLE, Kind.NODE, Kind.CYCLE]
    np.testing.assert_allclose(ds.attractor_state.values.ravel(), [0.5, 1, 1.5], rtol=1e-6)
