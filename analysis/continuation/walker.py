"""Pseudo-arclength continuation (Keller, 1977): the one loop that follows every branch and every curve.

The loop knows nothing of what a point is. A `Route` supplies that: `arclength.EquilibriumRoute` for equilibria and
their bifurcations, and `periodic.route.CycleRoute` for cycles and theirs. Each turn of the loop does this:

1. Stop if the route ends at the present point.
2. Predict along the tangent, and correct at right angles to it. A step that would leave a parameter's range lands on
   the very end of the range instead.
3. Measure the step's *strain*, which grows in proportion to its length. Above 1 the step may have reached another
   curve, and it is taken again at half the length. Below 1, the strain sets the next length.
4. Stop if the step passed the seed, since the curve is then closed.
5. Let the route prepare the next step. A cycle gets a new mesh here.

A walk fails if no step is short enough, or if it takes too many. Its ending then says so. A step can also jump unseen
to another curve that runs very close beside it, in the same direction.
"""

from abc import ABC, abstractmethod
from enum import IntEnum
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from jaxtyping import Float

_OVERREACH = 1.1  # a step is lengthened by up to this factor to reach the end of a range, so that no sliver is left
_MOST_GROWTH = 2  # of the length, from one step to the next
_NO_STRAIN = 1e-9  # added to a strain that is divided by
_FEWEST_IN_A_LOOP = 4  # steps that must lie behind, so that leaving the seed is not taken for coming back to it
_RANGE_ROUNDING = 1e-13  # of a range

Room = Float[np.ndarray, " axes"]


class Ending(IntEnum):
    """Why a branch or a curve stops. The last two happen only to cycles."""

    RANGE = 0
    JOINS = 1
    CLOSED = 2
    UNBOUNDED = 3
    STALLED = 4
    TOO_LONG = 5
    BOUNDARY = 6  # a population reaches zero
    HOPF = 7
    INFINITE_PERIOD = 8


Ends = tuple[Ending, Ending]  # before a path's first point, and after its last


class Directed(Protocol):
    """A point of a curve, with a tangent."""

    def reversed(self) -> Self: ...


P = TypeVar("P", bound=Directed)


class Arc(NamedTuple, Generic[P]):
    """One step: two neighbours on a curve, with their tangents pointing from the start to the end."""

    start: P
    end: P

    def reversed(self) -> "Arc[P]":
        return Arc(start=self.end.reversed(), end=self.start.reversed())


class Path(NamedTuple, Generic[P]):
    """A branch or a curve. Each arc starts where the last one ended, though a cycle may be on another mesh by then."""

    first: P
    arcs: list[Arc[P]]
    ends: Ends

    @property
    def last(self) -> P:
        return self.arcs[-1].end if self.arcs else self.first

    @property
    def points(self) -> list[P]:
        return [self.first, *(arc.end for arc in self.arcs)]

    def reversed(self) -> "Path[P]":
        return Path(first=self.last.reversed(), arcs=[arc.reversed() for arc in self.arcs[::-1]], ends=self.ends[::-1])


class Foothold(NamedTuple, Generic[P]):
    """A point, and the length of the step to try from it."""

    point: P
    length: float


class Walk(NamedTuple, Generic[P]):
    """All the steps in one direction from a seed."""

    arcs: list[Arc[P]]
    ending: Ending


class StepControl(NamedTuple):
    most_steps: int  # in each direction
    least_length: float
    aim: float  # the strain that the next step's length is chosen for


class Route(ABC, Generic[P]):
    """What the walker needs to know about the curve through `seed`."""

    seed: P
    control: StepControl

    @abstractmethod
    def first_parameter(self, point: P) -> float:
        """As a share of its range. A whole path is ordered so that it rises from end to end."""

    @abstractmethod
    def ending_at(self, here: P) -> Ending | None:
        """Why no step is to be taken from here, if none is."""

    @abstractmethod
    def longest_step(self, here: P) -> float: ...

    @abstractmethod
    def room(self, here: P) -> Room:
        """How far the tangent leads before it leaves the range of each axis; infinite if it never does."""

    @abstractmethod
    def step(self, here: P, length: float, behind: Arc[P] | None) -> P | None:
        """Predict and correct. `behind` is the arc that ends at this very point, if there is one."""

    @abstractmethod
    def land(self, here: P, length: float, axis: int) -> P | None:
        """As `step`, but onto the end of the range of one of `room`'s axes."""

    @abstractmethod
    def strain(self, arc: Arc[P], length: float) -> float:
        """How near a step comes to being refused, which it is from 1 on."""

    @abstractmethod
    def seed_within(self, arc: Arc[P]) -> P | None:
        """The seed again, if the arc passes it in the direction of its tangent."""

    @abstractmethod
    def explain(self, here: P, arcs: list[Arc[P]], failure: Ending) -> Ending:
        """The ending of a walk that has STALLED or is TOO_LONG. It may all but have reached a true one."""

    def leap(self, here: P) -> Foothold[P] | None:
        """A way on, where even the shortest step has been refused."""
        return None

    def settle(self, arcs: list[Arc[P]], length: float) -> Foothold[P] | Walk[P]:
        """After a step, which is the last of `arcs`: where the next one starts, or else the finished walk."""
        return Foothold(point=arcs[-1].end, length=length)


def within_ranges(shares: Float[np.ndarray, " free"]) -> bool:
    """Whether parameters, given as shares of their ranges, lie within them."""
    return bool((np.abs(shares - 0.5) <= 0.5 + _RANGE_ROUNDING).all())


def whole_path(route: Route[P], length: float, origin: Ending | None = None) -> Path[P]:
    """The path through the route's seed, with a first step of this length.

    If the curve is born just behind the seed, `origin` says how, and only what lies ahead is followed.
    """
    seed = route.seed
    ahead = _walk(route, seed, length, may_close=origin is None)
    if origin is not None:
        return Path(first=seed, arcs=ahead.arcs, ends=(origin, ahead.ending))
    if ahead.ending == Ending.CLOSED:
        return Path(first=seed, arcs=ahead.arcs, ends=(Ending.CLOSED, Ending.CLOSED))

    behind = _walk(route, seed.reversed(), length, may_close=False)
    up_to_seed = Path(first=seed.reversed(), arcs=behind.arcs, ends=(ahead.ending, behind.ending)).reversed()
    path = up_to_seed._replace(arcs=up_to_seed.arcs + ahead.arcs)
    falls = route.first_parameter(path.first) > route.first_parameter(path.last)
    return path.reversed() if falls else path


def _walk(route: Route[P], here: P, length: float, may_close: bool) -> Walk[P]:
    arcs: list[Arc[P]] = []
    for _ in range(route.control.most_steps):
        ending = route.ending_at(here)
        if ending is not None:
            return Walk(arcs, ending)

        behind = arcs[-1] if arcs and arcs[-1].end is here else None
        reached = _advance(route, here, length, behind) or route.leap(here)
        if reached is None:
            return Walk(arcs, route.explain(here, arcs, Ending.STALLED))
        arc = Arc(start=here, end=reached.point)

        if may_close and len(arcs) >= _FEWEST_IN_A_LOOP:
            seed = route.seed_within(arc)
            if seed is not None:
                return Walk([*arcs, Arc(start=here, end=seed)], Ending.CLOSED)

        arcs.append(arc)
        settled = route.settle(arcs, reached.length)
        if isinstance(settled, Walk):
            return settled
        here = settled.point
        length = settled.length
    return Walk(arcs, route.explain(here, arcs, Ending.TOO_LONG))


def _advance(route: Route[P], here: P, length: float, behind: Arc[P] | None) -> Foothold[P] | None:
    """The end of one step of about this length or less."""
    room = route.room(here)
    axis = int(room.argmin())
    length = min(length, route.longest_step(here))
    while length > route.control.least_length:
        if room[axis] < _OVERREACH * length:
            length = room[axis]
            there = route.land(here, length, axis)
        else:
            there = route.step(here, length, behind)
        if there is not None:
            strain = route.strain(Arc(start=here, end=there), length)
            if strain < 1:
                growth = min(_MOST_GROWTH, route.control.aim / (strain + _NO_STRAIN))
                return Foothold(point=there, length=length * growth)
        length /= 2
    return None
