"""When each block may take its part in each pass of seeding.

Pass 0 is the labelling, which counts as changing every block. A block has a task in a later pass if the pass before
changed a block around it. That task reads the versions which the earlier passes left. So it can begin once the block
and those around it are through the pass before, however far behind the rest of the sweep may be.

The tasks and what they read are the same as if every pass waited for the whole of the last.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from basinscope.sweeps.running.blocks import Versions

_NOT_LABELLED = -1


class Due(NamedTuple):
    """A task of seeding that can begin."""

    block: int
    version: int  # the number of its pass
    reads: Versions


class Passes:
    def __init__(self, blocks: int, *, most: int) -> None:
        """There are no more passes than `most`, after the labelling."""
        self._most = most
        self._through = [_NOT_LABELLED] * blocks  # the last pass that each block has finished, or had no part in
        self._versions: dict[int, list[int]] = defaultdict(list)  # the passes that changed it
        self._around: dict[int, list[int]] = {}
        self._working: set[int] = set()
        self._last_needed = 0  # no later pass has a task, as far as is known

    def labelled(self, block: int, around: list[int]) -> list[Due]:
        """Take in a block's labelling. Returns the tasks that can now begin."""
        self._around[block] = around
        return self.finished(block, changed=True)

    def finished(self, block: int, *, changed: bool) -> list[Due]:
        """Take in the end of a block's task. Returns the tasks that can now begin."""
        self._working.discard(block)
        self._through[block] += 1
        number = self._through[block]
        if changed:
            self._versions[block].append(number)
        if changed and self._last_needed == number < self._most:
            self._last_needed += 1
            return self._advance(self._around)
        return self._advance(self._near(block))

    def _advance(self, blocks: Iterable[int]) -> list[Due]:
        """Move blocks through the passes in which they have no part, and with them those that waited for that."""
        due = []
        to_try = list(blocks)
        while to_try:  # it ends, since blocks are added only when one moves on, and none moves past the last pass
            block = to_try.pop()
            if not self._may_go_on(block):
                continue
            before = self._through[block]
            if before == 0 or any(before in self._versions[other] for other in self._around[block]):
                self._working.add(block)
                due.append(Due(block=block, version=before + 1, reads=self._versions_after(before, block)))
            else:
                self._through[block] += 1
                to_try += self._near(block)
        return due

    def _may_go_on(self, block: int) -> bool:
        through = self._through[block]
        if block in self._working or not _NOT_LABELLED < through < self._last_needed:
            return False
        return all(self._through[other] >= through for other in self._around[block])

    def _versions_after(self, number: int, block: int) -> Versions:
        """Those of a block and the blocks around it, as the pass with this number left them."""
        return {other: max(own for own in self._versions[other] if own <= number) for other in self._near(block)}

    def _near(self, block: int) -> list[int]:
        return sorted([block, *self._around[block]])
