"""Unstable cycles that are closed from a rough lap, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import basinscope as bs
from basinscope.analysis.resilience.closing import close
from basinscope.models.system import system_of

TIMES = np.linspace(0, 2 * np.pi, 150)
CIRCLE = np.column_stack([np.cos(TIMES), np.sin(TIMES)])
BOX = {"x": (-2, 2), "y": (-2, 2)}


def ring(s):
    """The unit circle repels at the rate 1."""
    growth = (s[0] ** 2 + s[1] ** 2 - 1) / 2
    return [growth * s[0] - s[1], growth * s[1] + s[0]]


def closed(model, lap, present=None, forcing=np.inf, times=TIMES):
    """The lap is given with an error that grows along it, as that of a tracked path does."""
    system = system_of(model)
    rough = lap * (1 + 3e-3 * np.exp(TIMES - TIMES[-1]))[:, None]
    present = np.ones(system.n, bool) if present is None else np.array(present)
    return close(system, np.array(system.theta), times=times, states=rough, present=present, forcing=forcing)


def test_an_absent_population_stays_absent_and_its_growth_does_not_count():
    model = bs.Model(lambda t, s, p: [*ring(s), 3 * s[2]], ["x", "y", "n"], box=BOX | {"n": (0, 1)}, populations=["n"])
    cycle = closed(model, np.column_stack([CIRCLE, 1e-4 + 0 * TIMES]), present=[True, True, False])
    x, y, n = cycle.at(cycle.outline_times).T
    assert (cycle.period, cycle.growth) == pytest.approx((2 * np.pi, 2 * np.pi), rel=1e-9)
    assert np.hypot(x, y) == pytest.approx(1, abs=1e-8) and not n.any()


def test_a_conserved_total_stays_near_that_of_the_lap():
    def rates(t, s, p):
        return [*ring(s), s[3] - s[2] + 0.2 * s[0], s[2] - s[3] - 0.2 * s[0]]

    model = bs.Model(rates, ["x", "y", "a", "b"], box=BOX | {"a": (0, 1), "b": (0, 1)}, populations=["a", "b"])
    swing = CIRCLE @ [0.08, 0.04]
    cycle = closed(model, np.column_stack([CIRCLE, 0.5 + swing, 0.5 - swing]))
    assert cycle.growth == pytest.approx(2 * np.pi, rel=1e-6)
    assert cycle.at(TIMES)[:, 2:].sum(axis=1) == pytest.approx(1, abs=3e-3)


def test_a_forced_cycle_starts_at_the_phase_zero():
    model = bs.Model(lambda t, s, p: s + jnp.cos(t), ["x"], box={"x": (-2, 2)}, forcing_period=2 * np.pi)
    exact = CIRCLE @ [[-0.5], [0.5]]
    cycle = closed(model, exact, forcing=2 * np.pi)
    assert cycle.at(TIMES) == pytest.approx(exact, abs=1e-8)
    assert cycle.growth == pytest.approx(2 * np.pi, rel=1e-9)


def test_a_square_wave_is_crossed():
    model = bs.Model(lambda t, s, p: s + jnp.sign(jnp.sin(t)), ["x"], box={"x": (-2, 2)}, forcing_period=2 * np.pi)
    exact = np.where(np.pi > TIMES, 1, -1) * (2 * np.exp(TIMES % np.pi) / (1 + np.exp(np.pi)) - 1)
    exact[-1] = exact[0]
    cycle = closed(model, exact[:, None], forcing=2 * np.pi)
    assert cycle.at(TIMES)[:, 0] == pytest.approx(exact, abs=1e-6)
    assert cycle.growth == pytest.approx(2 * np.pi, rel=1e-4)


def test_a_jump_in_the_states_shows_in_the_multiplier():
    """The trace of the Jacobian is the same as without the jump, so Liouville's formula would give another value."""

    def rates(t, s, p=None):
        x, y = ring(s)
        return [x + 0.2 * (s[1] > 0.5), y]

    def backwards(start, span):
        return solve_ivp(rates, (0, -span), start, events=section, dense_output=True, rtol=1e-11, atol=1e-11)

    def section(t, s):
        return s[1] if s[0] > 0 else np.nan

    def before(x):
        """One lap earlier, from just below the section."""
        return backwards([x, -1e-12], 8).y_events[0][0, 0]

    x = before(before(before(1.0)))
    lap = backwards([x, -1e-12], 8)
    period = -lap.t_events[0][0]
    times = TIMES / TIMES[-1] * period
    cycle = closed(bs.Model(rates, ["x", "y"], box=BOX), lap.sol(times - period).T, times=times)
    assert cycle.period == pytest.approx(period, rel=1e-6)
    assert cycle.growth == pytest.approx(-np.log((before(x + 1e-3) - before(x - 1e-3)) / 2e-3), rel=1e-3)
