"""The colours of attractors and regimes, shared by the figures, the report and the command's tables.

The attractors' first seven are Okabe and Ito's. Every other colour was picked to lie as far as possible from the rest
of its set and from the greys, under normal vision and under the three dichromacies as Machado, Oliveira and Fernandes
(2009) simulate them, among the colours that are light enough for a black curve to show on them.
"""

from collections.abc import Iterable

from basinscope.analysis.categories import Code

COLOURS = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442"),
    *("#AAFFAA", "#AA5533", "#88BB66", "#00EEFF", "#8899FF", "#885588", "#CCEECC", "#EEBB55", "#EE7788"),
)
# Softer, and apart from all of the above, so that a set of attractors is never taken for one attractor.
REGIMES = (
    *("#AADDFF", "#EEAA66", "#7788BB", "#EECCAA", "#DD6666", "#77AABB", "#EEEE88", "#CC9999", "#88FFCC", "#6688DD"),
    *("#AABBFF", "#CCFFAA", "#66CC88", "#669944", "#BB99DD", "#EE8866", "#AADD88", "#DDAADD", "#FFDDEE", "#66AAFF"),
)

SUBCRITICAL = "#B3001B"  # for those stretches of a Hopf curve: dark enough to show on any regime
_DISTINCT = 7  # so many colours can be matched to a legend at a glance

# Grey always means that there is no attractor to show.
GREYS: dict[int, str] = {
    Code.NOT_COMPUTED: "#FFFFFF",
    Code.DIVERGED: "#111111",
    Code.UNRESOLVED: "#C4C4C4",
    Code.FAILED: "#555555",
}


def colours(categories: Iterable[int], choice: tuple[str, ...] = COLOURS) -> dict[int, str]:
    """A colour for each identity that one figure shows, or from `REGIMES` each regime; a grey for a negative code.

    A category below `len(choice)` has the same colour in every figure. A higher one takes a colour that the figure
    has left free. Once none is free, colours repeat: see `ambiguous`.

    Example:
        >>> colours([1, 17, -3])
        {-3: '#C4C4C4', 1: '#E69F00', 17: '#009E73'}
    """
    chosen: dict[int, str] = {}
    free = set(choice)
    for category in sorted({int(c) for c in categories}):
        if category < 0:
            chosen[category] = GREYS[category]
            continue
        free = free or set(choice)
        own = category % len(choice)
        chosen[category] = next(c for c in choice[own:] + choice[:own] if c in free)
        free.remove(chosen[category])
    return chosen


def ambiguous(chosen: dict[int, str]) -> bool:
    """Whether two categories share a colour."""
    return len(set(chosen.values())) < len(chosen)


def needs_numbers(chosen: Iterable[int]) -> bool:
    """Whether a figure has so many categories that it must number them as well."""
    return sum(category >= 0 for category in chosen) > _DISTINCT
