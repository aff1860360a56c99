"""What every kind of attractor offers: one function that looks at many orbits of many parameter points at once.

A finder picks the orbits that may be of its kind, proposes an attractor from each, verifies it, and describes it as a
row of `Attractors`. The row has a trap, which takes all further orbits, or else each orbit is checked by itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.integration.flow import Flow, Orbits

MATURE = 4096  # steps before an orbit is suspected of being irregular: most regular ones are in a trap by then
PATIENT = 2**15  # and before it is suspected even though something regular was found near it


class Known(Protocol):
    """What a finder may ask about the attractors that are listed already."""

    table: Attractors
    precision: float  # the standard error sought in a Lyapunov exponent, as a share of it

    def has_equilibrium(self, point: np.ndarray, state: np.ndarray) -> np.ndarray: ...

    def captures(self, flow: Flow, point: np.ndarray, u: np.ndarray, steps: Any, **more: Any) -> np.ndarray: ...


class Findings(NamedTuple):
    """Every field but the first holds indices of orbits."""

    attractors: Attractors
    source: np.ndarray  # the orbit that each attractor came from
    explained: np.ndarray = np.zeros(0, int)  # orbits that seem to approach something regular
    irregular: np.ndarray = np.zeros(0, int)  # orbits that recur without closing

    @staticmethod
    def none(orbits: Orbits) -> "Findings":
        return Findings(Attractors.at(orbits.point[:0], orbits.state[:0]), np.zeros(0, int))


Finder = Callable[[Flow, Orbits, Known], Findings]


def suspected(flow: Flow, orbits: Orbits) -> np.ndarray:
    """Which orbits have gone on for long enough to be suspected of never closing."""
    return orbits.age * flow.step_cost >= np.where(orbits.explained, PATIENT, MATURE)
