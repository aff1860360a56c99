"""The reference's two solvers behind one interface: heyoka's Taylor method, and SciPy's LSODA."""

import math
from typing import Protocol

import numpy as np
from scipy.integrate import LSODA

from benchmarks.corpus.field import COLLAPSE, Field
from benchmarks.corpus.formulas import ELEMENTARY, switches

# Too stiff for an explicit method, or sliding along a jump, across which it would chatter.
FOR_LSODA = {"chemistry/robertson", "ecology/threshold_harvest", "mechanics/belt", "dysts/StickSlipOscillator"}


class Solver(Protocol):
    TWIN_GAP: float
    TWIN_SAMPLES: int

    def record(self, t: float, u: np.ndarray, signs: np.ndarray, end: float, steps: int) -> tuple[np.ndarray, ...]:
        """Times and states, up to `end` or for `steps` steps, or until a population collapses."""

    def record_finely(self, t: float, u: np.ndarray, signs: np.ndarray, end: float) -> tuple[np.ndarray, ...]:
        """Times and states of a short way, so close together that they need no interpolation."""

    def advance(self, t: float, u: np.ndarray, signs: np.ndarray, end: float) -> np.ndarray:
        """The state at `end`, a short way on."""


class Lsoda:
    """A jump becomes a thin ramp, on which an orbit slides as in Filippov's convention."""

    TOLERANCE = 1e-10
    TWIN_GAP = 1e-6
    TWIN_SAMPLES = 1000
    RAMP = 1e-6  # its half width: a hundredth of the least difference that the judge minds

    def __init__(self, field: Field) -> None:
        steps = switches(lambda a: float(a > 0), lambda a: 0.5 + 0.5 * math.tanh(a / self.RAMP))
        self._rates = field.charted({name: getattr(math, name) for name in ELEMENTARY} | steps | {"larger": max})
        self._mortal = np.flatnonzero(field.mortal)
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
            if any(rates(solver.t, solver.y)[i] < -COLLAPSE for i in self._mortal):
                break
        return np.array(times), np.array(states)

    def record_finely(self, t: float, u: np.ndarray, signs: np.ndarray, end: float) -> tuple[np.ndarray, ...]:
        return self.record(t, u, signs, end, 100 * self.TWIN_SAMPLES)

    def advance(self, t: float, u: np.ndarray, signs: np.ndarray, end: float) -> np.ndarray:
        return self.record_finely(t, u, signs, end)[1][-1]


def solver_for(field: Field) -> Solver:
    from benchmarks.corpus.taylor import Taylor  # the tests run without heyoka

    return Lsoda(field) if field.system.name in FOR_LSODA else Taylor(field)
