"""A recorded stretch of an orbit, and what can be measured on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from benchmarks.corpus.field import Field
from benchmarks.corpus.solvers import Solver

CLOSED = 1e-5  # of the orbit's extent: a return this close, twice running, closes it; interpolation is ten times finer
NEARLY_CLOSED = 1e-3  # an earlier return this close gives the least period, of an orbit that converges from both sides
BLOCKS = 10  # parts of a stretch whose scatter gives a standard error
_DIVERGENCE_SAMPLES = 4000  # the Jacobian is costly, and some 80 laps tell whether volume shrinks


@dataclass
class Stretch:
    field: Field
    t: np.ndarray
    u: np.ndarray  # (samples, states), in the solver's coordinates
    signs: np.ndarray

    @cached_property
    def x(self) -> np.ndarray:
        return self.field.decode(self.u, self.signs)

    @cached_property
    def size(self) -> np.ndarray:
        """Each sample's distance from the box's centre, in sides of the box."""
        system = self.field.system
        scaled = np.abs(self.x - system.box.mean(axis=0)) / system.width * ~system.angles
        return np.maximum.reduce(list(scaled.T))

    def since(self, time: float) -> "Stretch":
        """From the last sample before `time` on."""
        first = int(np.clip(np.searchsorted(self.t, time) - 1, 0, len(self.t) - 2))
        return Stretch(self.field, self.t[first:], self.u[first:], self.signs)

    def last(self, share: float) -> "Stretch":
        return self.since(self.t[-1] - share * (self.t[-1] - self.t[0]))

    def last_lap(self, period: float) -> "Stretch":
        """Exactly one period, sampled finely enough to show its peaks."""
        near = self.since(self.t[-1] - 2 * period)
        knots = np.append(near.t[-1] - period, near.t[near.t > near.t[-1] - period])
        t = np.interp(np.linspace(0, len(knots) - 1, 4 * len(knots) - 3), np.arange(len(knots)), knots)
        return Stretch(self.field, t, CubicSpline(near.t, near.u)(t), self.signs)

    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """Each state's mean over time, and its standard error."""
        areas = np.cumsum(np.diff(self.t) * (self.x[1:] + self.x[:-1]).T / 2, axis=1)
        return np.array([_rate(self.t, np.append(0.0, area)) for area in areas]).T

    def pace(self) -> float:
        """The angular frequency of a sine wave that covers its range as often as the fastest state does."""
        sweeps = [np.abs(np.diff(x)).sum() / extent for x in self.x.T if (extent := np.ptp(x)) > 0]
        return float(np.pi * max(sweeps, default=0.0) / (self.t[-1] - self.t[0]))

    def divergence(self) -> tuple[float, float]:
        """The mean rate at which volume grows, as a share of its mean size; and that size, against the Jacobian's."""
        t, x, width = self.t[-_DIVERGENCE_SAMPLES:], self.x[-_DIVERGENCE_SAMPLES:], self.field.system.width
        jacobian = self.field.jacobian(t, x) * width / width[:, None]
        trace = np.einsum("sii->s", jacobian)
        size = np.trapezoid(np.abs(trace), t)
        return np.trapezoid(trace, t) / size, size / np.trapezoid(np.abs(jacobian).max(axis=(1, 2)), t)

    def period(self) -> float | None:
        """The least period, if the end of the stretch repeats."""
        times, gaps = self._returns()
        for laps in np.flatnonzero(gaps[: len(gaps) // 2] < CLOSED) + 1:
            # An orbit near a heteroclinic cycle retraces its path too, but ever more slowly.
            if gaps[2 * laps - 1] < CLOSED and abs(times[2 * laps - 1] / times[laps - 1] - 2) < NEARLY_CLOSED:
                counts = np.arange(1, laps + 1)
                uneven = np.abs(times[:laps] * laps / (counts * times[laps - 1]) - 1)
                least = counts[(laps % counts == 0) & (np.maximum(gaps[:laps], uneven) < NEARLY_CLOSED)][0]
                return float(times[laps - 1] * least / laps)
        return None

    def _returns(self) -> tuple[np.ndarray, np.ndarray]:
        """How long before a late point, and how far from it, the orbit crossed a section through it."""
        system, t, late = self.field.system, self.t, len(self.t) * 3 // 4
        angles = self.x[:, system.angles]
        y = np.column_stack([(self.x / system.width)[:, ~system.angles], np.cos(angles), np.sin(angles)])
        extent = np.ptp(y[late:], axis=0)
        y /= np.maximum(extent, 1e-3 * extent.max())  # a state that is dying away has no extent of its own
        if not np.isfinite(y).all() or t[-1] - t[0] > len(t) * (self.field.forcing_period or np.inf):
            return np.empty(0), np.empty(0)
        # A fast point, since all orbits look alike beside a saddle.
        speed = np.abs(np.diff(y[late:-2], axis=0)).sum(axis=1) / np.diff(t[late:-2])
        anchor = late + np.flatnonzero(speed >= np.quantile(speed, 0.75))[-1]
        y, normal = y - y[anchor], y[anchor + 1] - y[anchor - 1]
        if self.field.forcing_period:
            when = np.arange(t[anchor], t[0], -self.field.forcing_period)[1:]
            near = _Quintics(t, y, np.searchsorted(t, when) - 1)
        else:
            height = y[:anchor] @ normal
            before = np.flatnonzero((height[:-1] < 0) & (height[1:] >= 0))[::-1]
            near, when = _Quintics(t, y, before), t[before]
            for _ in range(5):  # Newton's method
                when = np.clip(when - near(when) @ normal / (near.slope(when) @ normal), t[before], t[before + 1])
        return t[anchor] - when, np.abs(near(when)).max(axis=1)

    def exponent(self, solver: Solver) -> tuple[float, float]:
        """The largest Lyapunov exponent and its standard error, from a twin orbit that is drawn back at intervals.

        This is the method of Benettin, Galgani and Strelcyn (1976). It needs no derivative, so it holds across jumps.
        """
        t, u = self.t[:: solver.TWIN_SAMPLES], self.u[:: solver.TWIN_SAMPLES]
        if len(t) <= BLOCKS:
            return np.nan, np.nan
        gap = solver.TWIN_GAP * np.where(self.field.logs, 1.0, self.field.system.width)
        direction, growth = np.sqrt(np.arange(1.0, len(gap) + 1)) / len(gap), [1.0]
        for i in range(len(t) - 1):
            offset = (solver.advance(t[i], u[i] + gap * direction, self.signs, t[i + 1]) - u[i + 1]) / gap
            length = float(offset @ offset) ** 0.5
            if length > 0:
                direction = offset / length
            growth.append(max(length, 1e-9))  # below this the twins differ by rounding alone
        return _rate(t, np.cumsum(np.log(growth)))


class _Quintics:
    """For each of some intervals between samples, the polynomial through the six samples around it."""

    _POWERS = np.arange(6)

    def __init__(self, t: np.ndarray, y: np.ndarray, intervals: np.ndarray) -> None:
        around = np.clip(intervals - 2, 0, len(t) - 6)[:, None] + self._POWERS
        self._origin, self._span = t[around[:, 2]], t[around[:, 5]] - t[around[:, 0]]
        knots = (t[around] - self._origin[:, None]) / self._span[:, None]
        self._coefficients = np.linalg.solve(knots[..., None] ** self._POWERS, y[around])

    def __call__(self, when: np.ndarray) -> np.ndarray:
        return np.einsum("ip,ips->is", self._terms(when), self._coefficients)

    def slope(self, when: np.ndarray) -> np.ndarray:
        terms = self._terms(when)[:, :-1] * self._POWERS[1:] / self._span[:, None]
        return np.einsum("ip,ips->is", terms, self._coefficients[:, 1:])

    def _terms(self, when: np.ndarray) -> np.ndarray:
        return np.vander((when - self._origin) / self._span, len(self._POWERS), increasing=True)


def _rate(t: np.ndarray, total: np.ndarray) -> tuple[float, float]:
    """The mean rate at which a running total grows, and its standard error."""
    edges = np.linspace(t[0], t[-1], BLOCKS + 1)
    rates = np.diff(np.interp(edges, t, total)) / np.diff(edges)
    return float(rates.mean()), float(rates.std(ddof=1) / np.sqrt(BLOCKS))
