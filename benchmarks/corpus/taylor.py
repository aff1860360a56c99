"""heyoka's Taylor method, as a solver of the reference."""

import math

import heyoka
import numpy as np

from benchmarks.corpus.field import COLLAPSE, Field
from benchmarks.corpus.formulas import ELEMENTARY, switches


class Taylor:
    """A Taylor series knows nothing of what is flat where it begins, so events end each step at such places."""

    TOLERANCE = 1e-14
    SAMPLES_PER_STEP = 4  # a lap takes about 12 steps, and a quintic through 48 points is good to 1e-7
    FINE_SAMPLES_PER_STEP = 64  # a peak is then missed by about 1e-5 of its height
    TWIN_GAP = 1e-7  # of the box: far above the solver's error, with room to grow
    TWIN_SAMPLES = 200  # about four laps, after which a twin is drawn back
    PAST_SWITCH = 1e-10  # a step ends this far beyond a switch, so that the next is sure of its side
    PAST_TIME_SWITCH = 1e-7  # the same for a switch in time, which the longest runs round to 1e-9
    FLAT_TANH = 12.0  # tanh is within 1e-10 of its limit beyond this
    FLAT_EXP = -23.0  # and exp within 1e-10 of 0 below this, as is a population that may yet grow back

    def __init__(self, field: Field) -> None:
        system, self._events = field.system, {}
        u = [heyoka.expression(state) for state in system.states]
        functions = {name: _on_expressions(name) for name in ELEMENTARY} | switches(self._step)
        functions |= {"tanh": self._tanh, "exp": self._exp, "mod": self._mod, "holds": self._holds, "larger": _larger}
        self._logs = np.flatnonzero(field.logs)
        signs = [heyoka.par[int(place)] for place in np.maximum(np.cumsum(field.logs) - 1, 0)]
        rates = field.charted(functions)(heyoka.time, u, signs)
        for i in np.flatnonzero(field.mortal):
            self._events[f"collapse {i}"] = heyoka.t_event(rates[i] / COLLAPSE + 1.0)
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
        return self._sampled(t, u, signs, end, steps, self.SAMPLES_PER_STEP)

    def record_finely(self, t: float, u: np.ndarray, signs: np.ndarray, end: float) -> tuple[np.ndarray, ...]:
        return self._sampled(t, u, signs, end, 100 * self.TWIN_SAMPLES, self.FINE_SAMPLES_PER_STEP)

    def _sampled(
        self, t: float, u: np.ndarray, signs: np.ndarray, end: float, steps: int, samples_per_step: int
    ) -> tuple[np.ndarray, ...]:
        self._begin(t, u, signs)
        dense = self._solver.propagate_until(end, max_steps=steps, c_output=True)[4]
        if dense is None:
            return np.array([t]), u[None]
        ends = np.array(dense.times)
        shares = np.arange(samples_per_step) / samples_per_step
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

    def _holds(self, test: heyoka.expression) -> heyoka.expression:
        """A comparison of times, such as the edge of a season."""
        self._stop_at_rise(test - self.PAST_TIME_SWITCH)
        self._stop_at_rise(-test - self.PAST_TIME_SWITCH)
        return heyoka.gt(test, heyoka.expression(0.0))

    def _mod(self, time: heyoka.expression, period: float) -> heyoka.expression:
        """As the angle of a point on a circle. Its series is a straight line, so a step ends where it wraps."""
        radius = period / (2 * math.pi)
        sine = heyoka.sin(time / radius)
        cosine = heyoka.cos(time / radius)
        self._stop_at_rise(radius * sine - self.PAST_TIME_SWITCH)
        return period / 2 + radius * heyoka.atan2(-sine, -cosine)

    def _exp(self, argument: heyoka.expression | float) -> heyoka.expression | float:
        if isinstance(argument, float):
            return math.exp(argument)
        self._stop_at_rise(argument - self.FLAT_EXP)
        return heyoka.exp(argument)

    def _tanh(self, argument: heyoka.expression) -> heyoka.expression:
        self._stop_at_rise(argument + self.FLAT_TANH)
        self._stop_at_rise(self.FLAT_TANH - argument)
        return heyoka.tanh(argument)


def _larger(a: heyoka.expression, b: heyoka.expression) -> heyoka.expression:
    """The one that is larger where the step begins. It is only a scale, which cancels, so it needs no event."""
    return heyoka.select(heyoka.gt(a, b), a, b)


def _on_expressions(name: str):
    return lambda argument: getattr(math if isinstance(argument, float) else heyoka, name)(argument)
