"""The kinds of bifurcation of cycles. Their values continue those of equilibria, so that one dataset can hold both."""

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
