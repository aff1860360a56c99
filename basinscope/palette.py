"""The colours of attractors and regimes, shared by the figures, the report and the command's tables.

The first seven are Okabe and Ito's. Each later one was picked to lie as far as possible from those before it and from
the greys, under normal vision and under the three dichromacies as Machado, Oliveira and Fernandes (2009) simulate them,
among the colours that are light enough for a black curve to show on them.
"""

from collections.abc import Iterable

from basinscope.analysis.categories import Code

COLOURS = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442"),
    *("#AAFFAA", "#AA5533", "#88BB66", "#00EEFF", "#8899FF", "#885588", "#CCEECC", "#EEBB55", "#EE7788"),
)

_DISTINCT = 7  # so many colours can be matched to a legend at a glance

# Grey always means that there is no attractor to show.
GREYS: dict[int, str] = {
    Code.NOT_COMPUTED: "#FFFFFF",
    Code.DIVERGED: "#111111",
    Code.UNRESOLVED: "#C4C4C4",
    Code.FAILED: "#555555",
}


def colours(categories: Iterable[int]) -> dict[int, str]:
    """A colour for each identity or regime that one figure shows, and a grey for each negative code.

    A category below `len(COLOURS)` has the same colour in every figure. A higher one takes a colour that the figure
    has left free. Once none is free, colours repeat: see `ambiguous`.

    Example:
        >>> colours([1, 17, -3])
        {-3: '#C4C4C4', 1: '#E69F00', 17: '#009E73'}
    """
    chosen: dict[int, str] = {}
    free = set(COLOURS)
    for category in sorted({int(c) for c in categories}):
        if category < 0:
            chosen[category] = GREYS[category]
            continue
        free = free or set(COLOURS)
        own = category % len(COLOURS)
        chosen[category] = next(c for c in COLOURS[own:] + COLOURS[:own] if c in free)
        free.remove(chosen[category])
    return chosen


def ambiguous(chosen: dict[int, str]) -> bool:
    """Whether two categories share a colour."""
    return len(set(chosen.values())) < len(chosen)


def needs_numbers(chosen: dict[int, str]) -> bool:
    """Whether a figure has so many categories that it must number them as well."""
    return sum(category >= 0 for category in chosen) > _DISTINCT
