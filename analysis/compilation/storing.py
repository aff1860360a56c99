"""Choosing the nodes of a graph whose values are computed once, and stored.

XLA makes a loop over the lanes for each result, and computes all that the result needs again inside that loop. A stored
node gets a loop of its own, and costs a write and some reads. So a node is stored if the work that other loops would
repeat for it is more than that.

One pass from the results backwards counts the loops that need each node. It supposes that every node which several
loops need will be stored. A second pass forwards adds up each node's work since the last stored ones, and decides. A
poor choice costs only time.
"""

from typing import NamedTuple

from basinscope.analysis.compilation.graph import RESULT, WHOLE, Node

_WORTH_STORING = 6  # operations that would otherwise be repeated
# Truth values cannot be stored (see `elementary.stored`), and the results of a whole operation are in memory already.
_NEVER_STORED = frozenset(("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", RESULT))


class StoragePlan(NamedTuple):
    needed: list[Node]  # in the order of the graph
    stored: set[Node]


def storage_plan(nodes: list[Node], wanted: list[Node]) -> StoragePlan:
    """Which of a graph's nodes the `wanted` ones need, and which of those are worth storing."""
    loops = _loops_that_need(nodes, wanted)
    needed = [node for node in nodes if node in loops]
    stored = set()
    work: dict[Node, int] = {}  # that a loop does for a node; none if it reads the node from memory
    for node in needed:
        if node.name in (WHOLE, RESULT, "div"):  # XLA stores these unasked
            continue
        own_work = 1 + sum(work.get(arg, 0) for arg in node.args)
        repeats = len(loops[node]) - 1 if _is_shared(node, loops) else 0
        if own_work * repeats > _WORTH_STORING:
            stored.add(node)
        else:
            work[node] = own_work
    return StoragePlan(needed=needed, stored=stored)


def _loops_that_need(nodes: list[Node], wanted: list[Node]) -> dict[Node, set[Node]]:
    """For each node that is needed, the loops that use it. A loop is known by the node that it computes."""
    loops = {node: {node} for node in wanted}
    for node in reversed(nodes):
        if node not in loops:
            continue
        has_own_loop = node.name == WHOLE or _is_shared(node, loops)
        users = {node} if has_own_loop else loops[node]
        for arg in node.args:
            loops.setdefault(arg, set()).update(users)
    return loops


def _is_shared(node: Node, loops: dict[Node, set[Node]]) -> bool:
    return len(loops[node]) > 1 and node.name not in _NEVER_STORED
