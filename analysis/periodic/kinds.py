"""The categories of points and ends. Their values continue those of equilibria, so that one dataset can hold both."""

from enum import IntEnum

from basinscope.analysis.continuation.crossings import Bifurcation


class CycleBifurcation(IntEnum):
    HOPF = 0
    CYCLE_FOLD = 3
    PERIOD_DOUBLING = 4
    TORUS = 5
    CYCLE_BRANCH = 6
    INFINITE_PERIOD = 7


CurveKind = IntEnum("CurveKind", {kind.name: int(kind) for kind in (*Bifurcation, *CycleBifurcation)})  # type: ignore[misc]


class CycleEnd(IntEnum):
    """Why a branch or curve of cycles stops."""

    RANGE = 0
    JOINS = 1
    CLOSED = 2
    UNBOUNDED = 3
    STALLED = 4
    TOO_LONG = 5
    BOUNDARY = 6  # a population reaches zero
    HOPF = 7
    INFINITE_PERIOD = 8
