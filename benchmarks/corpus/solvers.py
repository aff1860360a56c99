"""The reference's two solvers behind one interface: heyoka's Taylor method, and SciPy's LSODA."""

import math

import heyoka
import numpy as np
from scipy.integrate import LSODA

from benchmarks.corpus.field import Field
from benchmarks.corpus.formulas import ELEMENTARY, switches

# Too stiff for an explicit method, or sliding along a jump, across which it would chatter.
FOR_LSODA = {"chemistry/robertson", "ecology/threshold_harvest", "mechanics/belt", "dysts/StickSlipOscillator"}


class Taylor:
    """A Taylor series knows nothing of what is flat where it begins, so events end each step at such places."""

    TOLERANCE = 1e-14
    SAMPLES_PER_STEP = 4  # a lap takes about 12 steps, and a quintic through 48 points is good to 1e-7
    TWIN_GAP = 1e-7  # of the box: far above the solver's error, with room to grow
    TWIN_SAMPLES = 200  # about four laps, after which a twin is drawn back
    PAST_SWITCH = 1e-10  # a step ends this far beyond a switch, so that the next is sure of its side
    FLAT_TANH = 12.0  # tanh is within 1e-10 of its limit beyond this
    FLAT_EXP = -23.0  # and exp within 1e-10 of 0 below this, as is a population that may yet grow back

    def __init__(self, field: Field) -> None:
        system, self._events = field.system, {}
        u = [heyoka.expression(state) for state in system.states]
        functions = {name: _on_expressions(name) for name in ELEMENTARY} | switches(self._step)
        functions |= {"tanh": self._tanh, "exp": self._exp}
        self._logs = np.flatnonzero(field.logs)
        signs = [heyoka.par[int(place)] for place in np.maximum(np.cumsum(field.logs) - 1, 0)]
        rates = field.charted(functions)(heyoka.time, u, signs)
        heyoka.set_logger_level_error()  # it warns of every overflow, and many orbits escape
        self._solver = heyoka.taylor_adaptive(
            [(state, heyoka.expression(rate)) for state, rate in zip(u, rates)],
            [0.0] * len(u),
            tol=self.TOLERANCE,
            compact_mode=True,
            t_events=list(self._events.values()),
        )

    def record(self, t: float, u: np.ndarray, signs: np.ndarray, end: float, steps: int) -> tuple[np.ndarray, ...]:
        """Times and states, up to `end` or for `steps` steps, or for as long as they are finite."""
        self._begin(t, u, signs)
        dense = self._solver.propagate_until(end, max_steps=steps, c_output=True)[4]
        if dense is None:
            return np.array([t]), u[None]
        ends = np.array(dense.times)
        shares = np.arange(self.SAMPLES_PER_STEP) / self.SAMPLES_PER_STEP
        times = np.append(ends[:-1, None] + np.diff(ends)[:, None] * shares, ends[-1])
        return times, dense(times)

    def advance(self, t: float, u: np.ndarray, signs: np.ndarray, end: float) -> np.ndarray:
        self._begin(t, u, signs)
        self._solver.propagate_until(end, max_steps=100 * self.TWIN_SAMPLES)
        return self._solver.state.copy()

    def _begin(self, t: float, u: np.ndarray, signs: np.ndarray) -> None:
        solver = self._solver
        solver.time, solver.state[:] = t, u
        if self._events:
            solver.pars[:] = signs[self._logs][: len(solver.pars)]
            solver.reset_cooldowns()

    def _stop_at_rise(self, test: heyoka.expression) -> None:
        rising = heyoka.event_direction.positive
        self._events[repr(test)] = heyoka.t_event(test, callback=lambda *_: True, direction=rising)

    def _step(self, test: heyoka.expression) -> heyoka.expression:
        self._stop_at_rise(test - self.PAST_SWITCH)
        self._stop_at_rise(-test - self.PAST_SWITCH)
        return heyoka.gt(test, heyoka.expression(0.0))

    def _exp(self, argument: heyoka.expression | float) -> heyoka.expression | float:
        if isinstance(argument, float):
            return math.exp(argument)
        self._stop_at_rise(argument - self.FLAT_EXP)
        return heyoka.exp(argument)

    def _tanh(self, argument: heyoka.expression) -> heyoka.expression:
        self._stop_at_rise(argument + self.FLAT_TANH)
        self._stop_at_rise(self.FLAT_TANH - argument)
        return heyoka.tanh(argument)


def _on_expressions(name: str):
    return lambda argument: getattr(math if isinstance(argument, float) else heyoka, name)(argument)


class Lsoda:
    """A jump becomes a thin ramp, on which an orbit slides as in Filippov's convention."""

    TOLERANCE = 1e-10
    TWIN_GAP = 1e-6
    TWIN_SAMPLES = 1000
    RAMP = 1e-6  # its half width: a hundredth of the least difference that the judge minds

    def __init__(self, field: Field) -> None:
        steps = switches(lambda a: float(a > 0), lambda a: 0.5 + 0.5 * math.tanh(a / self.RAMP))
        self._rates = field.charted({name: getattr(math, name) for name in ELEMENTARY} | steps)
        self._floor = self.TOLERANCE * np.where(field.logs, 1.0, 1e-3 * field.system.width)

    def record(self, t: float, u: np.ndarray, signs: np.ndarray, end: float, steps: int) -> tuple[np.ndarray, ...]:
        sides, times, states = signs.tolist(), [t], [u]

        def rates(since: float, u: np.ndarray) -> list[float]:
            return self._rates(t + since, u.tolist(), sides)

        # It begins with an explicit method, whose tiny steps a late time would round away.
        solver = LSODA(rates, 0.0, u, end - t, first_step=1e-9 * min(end - t, 1), rtol=self.TOLERANCE, atol=self._floor)
        while solver.status == "running" and len(times) <= steps:
            solver.step()
            times.append(t + solver.t)
            states.append(solver.y)
        return np.array(times), np.array(states)

    def advance(self, t: float, u: np.ndarray, signs: np.ndarray, end: float) -> np.ndarray:
        return self.record(t, u, signs, end, 100 * self.TWIN_SAMPLES)[1][-1]


Solver = Taylor | Lsoda


def solver_for(field: Field) -> Solver:
    return Lsoda(field) if field.system.name in FOR_LSODA else Taylor(field)
