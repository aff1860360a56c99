"""The order in which blocks are labelled: the slow ones should begin early, or all other workers end up waiting.

A block is slow if it lies on a bifurcation, so slow blocks lie side by side. The first blocks are therefore spread over
the whole sweep, and the next are those beside the slowest so far, or beside one that holds several regimes.

Time is counted in blocks that end, so no clock is needed. The order changes no result.
"""

import heapq
import itertools
from collections.abc import Iterator

import numpy as np

from basinscope.sweeps.planning.plan import Tiling

_GOLDEN_SECTION = (5**0.5 - 1) / 2
_MOST_NEIGHBOURS = 27  # all that there are among three axes


class Order:
    """Gives each block once, when it is iterated."""

    def __init__(self, blocks: Tiling, *, workers: int) -> None:
        self._blocks = blocks
        self._usual = workers  # so many end while an ordinary one runs
        self._spread = iter(np.argsort(np.arange(len(blocks)) * _GOLDEN_SECTION % 1).tolist())
        self._begun: set[int] = set()
        self._now = 0
        # The blocks that may still have neighbours to begin.
        self._running: dict[int, int] = {}  # when each began, the oldest first
        self._ended: list[tuple[int, int]] = []  # a heap, of minus the time that each took

    def __iter__(self) -> Iterator[int]:
        for _ in range(len(self._blocks)):
            block = self._beside_the_slowest()
            if block is None:
                block = next(block for block in self._spread if block not in self._begun)
            self._begun.add(block)
            self._running[block] = self._now
            yield block

    def end(self, block: int, *, has_border: bool) -> None:
        """A block that `has_border` between regimes counts as slow, since a point nearer to it may be very slow."""
        self._now += 1
        if block in self._running:
            took = self._now - self._running.pop(block)
            heapq.heappush(self._ended, (-took - has_border * self._usual, block))

    def _beside_the_slowest(self) -> int | None:
        """None if no block with a neighbour left has taken longer than is usual."""
        while self._running or self._ended:  # each turn returns, or drops one of them
            oldest, began = next(iter(self._running.items()), (0, self._now))
            minus_time, slowest = min([(began - self._now, oldest), *self._ended[:1]])
            if -minus_time <= self._usual:
                return None
            neighbour = next((other for other in self._beside(slowest) if other not in self._begun), None)
            if neighbour is not None:
                return neighbour
            if self._running.pop(slowest, None) is None:
                heapq.heappop(self._ended)
        return None

    def _beside(self, block: int) -> Iterator[int]:
        """Diagonal neighbours too, since seeding waits for them."""
        counts = self._blocks.counts
        ranges = [range(max(own - 1, 0), min(own + 2, count)) for own, count in zip(self._blocks.index(block), counts)]
        for index in itertools.islice(itertools.product(*ranges), _MOST_NEIGHBOURS):
            yield int(np.ravel_multi_index(index, counts))
