"""One identity for each attractor throughout a sweep, from the groups of its blocks and the matches between them."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from basinscope.analysis.attractors.matching import forest, join
from basinscope.analysis.categories import Kind
from basinscope.sweeps.store.records import Summary
from basinscope.sweeps.store.regimes import describe, kind_words


class Identities:
    """A graph with one node for each group of each block. `summaries` come from `tracking.link`, block by block."""

    def __init__(self, summaries: Sequence[Summary]) -> None:
        self.first = np.cumsum([0, *(len(summary["traits"]) for summary in summaries)])  # each block's first node
        self.traits = [row for summary in summaries for row in summary["traits"]]
        block, sites = _stacked(summaries, "sites", 2)
        self.site = np.unique(block * (sites[:, 0].max(initial=0) + 1) + sites[:, 0], return_inverse=True)[1]
        self.member = self.first[block] + sites[:, 1].astype(int)
        self.edges, self.distance, _ = self._matches(summaries, "clear")
        self.doubts, _, self.steps = self._matches(summaries, "doubtful")
        self.tried = np.zeros(len(self.doubts), bool)

    def _matches(self, summaries: Sequence[Summary], key: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Nearest first: the two nodes of each match, its distance, and its two points."""
        block, rows = _stacked(summaries, key, 6)
        order = np.argsort(rows[:, 3], kind="stable")
        whole = rows[order].astype(int)
        nodes = np.column_stack([self.first[block[order]] + whole[:, 0], self.first[whole[:, 1]] + whole[:, 2]])
        return nodes, rows[order, 3], whole[:, 4:]

    def numbers(self) -> np.ndarray:
        """Each node's identity, as far as it is known."""
        return join(len(self.traits), self.edges[:, 0], self.edges[:, 1], self.distance, self.site, self.member)

    def next_steps(self) -> list[list[int]]:
        """The fewest untried steps between two points that could join all the identities that may be one."""
        number = self.numbers()
        ends = np.sort(number[self.doubts], axis=1)
        pair = ends[:, 0] * len(number) + ends[:, 1]
        open_ = np.flatnonzero((ends[:, 0] != ends[:, 1]) & ~np.isin(pair, pair[self.tried]))
        if not len(open_):
            return []
        chosen = open_[forest(len(number), ends[open_, 0], ends[open_, 1], self.site, number[self.member])[1]]
        steps, step = np.unique(self.steps, axis=0, return_inverse=True)
        self.tried |= np.isin(step.ravel(), step.ravel()[chosen])
        return list(steps[np.unique(step.ravel()[chosen])].tolist())

    def add(self, joined: list[list[int]]) -> None:
        """Take in what `tracking.bridge` found. It counts for less than any clear match."""
        rows = np.array(sorted(joined), int).reshape(-1, 2, 2)
        self.edges = np.vstack([self.edges, self.first[rows[..., 0]] + rows[..., 1]])
        self.distance = np.append(self.distance, np.ones(len(rows)))

    def legend(self, states: Sequence[str], number: np.ndarray) -> list[str]:
        """Each identity in words. Those that would read the same are numbered."""
        traits: dict[int, list[int]] = {}
        for identity, (kinds, *rest) in zip(number.tolist(), self.traits):
            traits[identity] = [kinds | traits.get(identity, [0])[0], *rest]
        keys = [tuple(traits[identity]) for identity in range(len(traits))]
        alike, seen, legend = Counter(keys), Counter[tuple[int, ...]](), []
        for key in keys:
            seen[key] += 1
            words = " or ".join(kind_words(kind) for kind in Kind if key[0] >> kind & 1)
            legend.append(describe(f"{words} {seen[key]}" if alike[key] > 1 else words, states, key[2:], bool(key[1])))
        return legend


def _stacked(summaries: Sequence[Summary], key: str, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that the summaries hold under `key`, after the block of each."""
    block = np.repeat(np.arange(len(summaries)), [len(summary[key]) for summary in summaries])
    return block, np.array([row for summary in summaries for row in summary[key]], float).reshape(-1, width)
