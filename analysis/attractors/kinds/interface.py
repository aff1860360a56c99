"""What a kind of attractor is to the engine: one `Definition`, which `catalogue` lists.

Its *finder* looks at many orbits of many parameter points at once. It picks those that may be of its kind, proposes an
attractor from each, verifies it, and describes it as a row of `Attractors`. The row has a trap, which takes all further
orbits. Or else the attractor is a *family*, and each orbit is checked by itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from basinscope.analysis.arrays import Indices, Integers, Mask, Numbers
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.dynamics.interface import Dynamics, FreeOrbits
from basinscope.analysis.integration.legs import Position

MATURE = 4096  # the age before which no orbit is suspected of never closing: most regular ones are in a trap by then

_NO_ORBITS = np.zeros(0, int)


class Known(Protocol):
    """What a finder may ask about the attractors that are listed already."""

    table: Attractors
    precision: float  # the standard error sought in a Lyapunov exponent, as a share of it

    def captures(self, dynamics: Dynamics, point: Integers, start: Position, budget: Numbers | float) -> Mask:
        """Which of these orbits a trap takes within so many steps."""


class Findings(NamedTuple):
    attractors: Attractors
    source: Indices  # the orbit that each came from. Only a family's member needs it: a trap takes its own orbit
    explained: Indices = _NO_ORBITS  # the orbits that seem to approach something regular
    recurred: Indices = _NO_ORBITS  # those that come back without closing

    @staticmethod
    def none(dynamics: Dynamics) -> "Findings":
        return Findings(attractors=Attractors.empty(dynamics.system.n), source=_NO_ORBITS)


@dataclass(frozen=True, kw_only=True)
class Definition:
    # The values that its rows have. There are several if two examinations of one attractor could waver between them.
    labels: tuple[Kind, ...]
    # For pairs of a new row and a known one, whether they are one attractor.
    same: Callable[[Dynamics, Attractors, Attractors], Mask]

    # How it is sought, in a dynamics of the class that it `needs`. Any finder may report rows of any kind.
    find: Callable[[Any, FreeOrbits, Known], Findings] | None = None
    list_directly: Callable[[Any], Attractors] | None = None
    needs: type[Dynamics] | tuple[type[Dynamics], ...] = Dynamics
    despite_resets: bool = True  # its evidence holds in a flow that has them

    family: bool = False  # no trap can hold it
    continuum: bool = False  # its extent shows only which of its members the starts happened to reach
    irregular: bool = False  # its evidence is statistical: costly to gather, and noisy
    tracked_as: Kind | None = None  # another kind that it can turn into, as a parameter changes, and keep its identity

    @property
    def words(self) -> str:
        """What its finder is doing, for a user who waits."""
        return "for " + " or ".join(label.name.lower().replace("_", " ") for label in self.labels)
