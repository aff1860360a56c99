"""One identity for each attractor throughout a sweep, from the groups of its blocks and the links between them.

Each group of each block is a node of a graph, and an identity is a set of nodes that `graph.join` puts together.

1. The clear links are the first edges.
2. Doubtful links between different identities may join more. Trying one is costly, so `next_steps` picks only as many
   as would make a spanning forest, nearest first.
3. What `tracking.bridge` finds along those steps gives further edges, and the run comes back to 2 a few times.

Two identities get one try, along their nearest doubtful link. If that fails they stay apart, even where another step
would have joined them.

Scattered parameter sets lie too far apart for this, and no path between them is of interest. There every doubtful link
is an edge. Attractors that can be one then are, the nearest first, unless they coexist somewhere.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from basinscope.analysis.arrays import Indices, Integers, Numbers
from basinscope.analysis.categories import Kind
from basinscope.analysis.rows import concatenate, repeated, take
from basinscope.sweeps.running.graph import forest, join
from basinscope.sweeps.running.links import Bridged, Coexistence, Links, Listing, Traits
from basinscope.sweeps.store.records import Summary
from basinscope.sweeps.store.regimes import describe, kind_words

_BRIDGED_DISTANCE = 1.0  # further than any clear link, so a chain that must be cut is cut at a bridge


class _NodePairs(NamedTuple):
    a: Indices
    b: Indices
    distance: Numbers


class Identities:
    """The graph of a sweep's groups. `summaries` come from `tracking.link`, one for each block in their order."""

    def __init__(self, summaries: Sequence[Summary]) -> None:
        groups = [len(summary["traits"]) for summary in summaries]
        self._first_node = np.cumsum([0, *groups])  # of each block, and then the number of nodes
        self._traits = [Traits.read(row) for summary in summaries for row in summary["traits"]]

        block, rows = _stacked(summaries, "sites")
        coexistence = Coexistence.read(rows)
        most_sites = coexistence.site.max(initial=0) + 1
        _, self._site = np.unique(block * most_sites + coexistence.site, return_inverse=True)
        self._member = self._node(block, coexistence.group)

        self._edges, _ = self._nearest_first(summaries, "clear")
        self._doubts, self._doubtful_steps = self._nearest_first(summaries, "doubtful")
        self._tried = np.zeros(len(self._doubtful_steps), bool)

    def numbers(self) -> Integers:
        """Each node's identity, as far as it is known."""
        edges = self._edges
        count = len(self._traits)
        return join(count, a=edges.a, b=edges.b, distance=edges.distance, site=self._site, member=self._member)

    def by_block(self, number: Integers) -> list[Integers]:
        """For each block, the identities of its groups."""
        return np.split(number, self._first_node[1:-1])

    def next_steps(self) -> list[list[int]]:
        """The fewest untried steps that could join all the identities that may be one. They then count as tried."""
        number = self.numbers()
        lower = np.minimum(number[self._doubts.a], number[self._doubts.b])
        higher = np.maximum(number[self._doubts.a], number[self._doubts.b])
        pair = lower * len(number) + higher
        untried = np.flatnonzero((lower != higher) & ~np.isin(pair, pair[self._tried]))
        if not len(untried):
            return []
        trees = forest(len(number), a=lower[untried], b=higher[untried], site=self._site, member=number[self._member])

        # A bridge tries all the attractors at the ends of its step, so it answers every doubt along that step.
        steps, step_of_doubt = np.unique(self._doubtful_steps, axis=0, return_inverse=True)
        step_of_doubt = step_of_doubt.ravel()
        chosen = np.unique(step_of_doubt[untried[trees.edges]])
        self._tried |= np.isin(step_of_doubt, chosen)
        return list(steps[chosen].tolist())

    def join_by_likeness(self) -> None:
        """In place of any bridge."""
        self._edges = concatenate([self._edges, self._doubts])

    def add_bridges(self, summaries: Sequence[Summary]) -> None:
        """Take in what `tracking.bridge` found. The order of the summaries does not matter."""
        _, rows = _stacked(summaries, "joined")
        bridged = Bridged.read(sorted(rows))
        edges = _NodePairs(
            a=self._node(bridged.block, bridged.group),
            b=self._node(bridged.other_block, bridged.other_group),
            distance=np.full(len(rows), _BRIDGED_DISTANCE),
        )
        self._edges = concatenate([self._edges, edges])

    def legend(self, states: Sequence[str], number: Integers) -> list[str]:
        """Each identity in words. Those that would read the same are numbered."""
        traits = self._traits_of_identities(number)
        alike = Counter(traits)
        seen: Counter[Traits] = Counter()
        legend = []
        for own in traits:
            seen[own] += 1
            words = " or ".join(kind_words(kind) for kind in Kind if own.kinds & (1 << kind))
            if alike[own] > 1:
                words = f"{words} {seen[own]}"
            legend.append(describe(words, states, own.survives, face_only=own.face_only))
        return legend

    def _traits_of_identities(self, number: Integers) -> list[Traits]:
        """An identity has all the kinds of its nodes. In their other traits they agree."""
        merged: dict[int, Traits] = {}
        for identity, traits in zip(number.tolist(), self._traits):
            kinds_so_far = merged[identity].kinds if identity in merged else 0
            merged[identity] = traits._replace(kinds=traits.kinds | kinds_so_far)
        return [merged[identity] for identity in range(len(merged))]

    def _node(self, block: Integers, group: Integers) -> Indices:
        return self._first_node[block] + group

    def _nearest_first(self, summaries: Sequence[Summary], key: str) -> tuple[_NodePairs, Int[np.ndarray, "rows 2"]]:
        """The links that the summaries hold under `key`, and the two points of each."""
        block, rows = _stacked(summaries, key)
        links = Links.read(rows)
        edges = _NodePairs(
            a=self._node(block, links.group),
            b=self._node(links.other_block, links.other_group),
            distance=links.distance,
        )
        steps = np.column_stack([links.point, links.other_point])
        order = np.argsort(links.distance, kind="stable")
        return take(edges, order), steps[order]


def _stacked(summaries: Sequence[Summary], key: str) -> tuple[Indices, Listing]:
    """For all the rows that the summaries hold under `key`: which summary holds each, and the rows."""
    counts = np.array([len(summary[key]) for summary in summaries], int)
    return repeated(len(summaries), times=counts), [row for summary in summaries for row in summary[key]]
