"""Grouping the nodes of a graph, while keeping some of them apart.

The nodes are attractors, and an edge says that two of them are one. Round a cusp, a chain of small steps leads from an
attractor to another that coexists with it, so connected components would join too much. Nodes that coexist are
*members* of one *site*, and two members of a site never share a group.

1. Find the connected components. Most hold no two members of a site, and are groups as they stand.
2. Build each of the others again by Kruskal's algorithm, shortest edge first, and leave out any edge that would bring
   two members of a site together. So a chain round a cusp is cut at its longest step.

The cut has to lie somewhere, and two neighbours that it parts may look much alike.

Edge i joins the nodes `a[i]` and `b[i]`. Node `member[j]` stands at `site[j]`, and may stand at other sites too.
"""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Indices, Integers, Mask, Numbers


class Forest(NamedTuple):
    root: Integers  # of each node's tree
    edges: list[int]  # those that were used


def join(count: int, a: Indices, b: Indices, distance: Numbers, site: Integers, member: Indices) -> Integers:
    """The group of each of `count` nodes. Groups are numbered in the order of their first nodes."""
    group = components(count, a, b)
    torn = _in_torn_component(group, site, member)
    if torn.any():
        edges = np.flatnonzero(torn[a])
        edges = edges[np.argsort(distance[edges], kind="stable")]
        concerned = torn[member]
        trees = forest(count, a=a[edges], b=b[edges], site=site[concerned], member=member[concerned])
        group = np.where(torn, count + trees.root, group)  # no component has a number as high as `count`
    return _numbered_in_order(group)


def components(count: int, a: Indices, b: Indices) -> Integers:
    """The connected component of each of `count` nodes."""
    if not len(a):
        return np.arange(count)
    from scipy.sparse import coo_array, csgraph  # slow to import, and one parameter point does without it

    adjacency = coo_array((np.ones(len(a), bool), (a, b)), shape=(count, count))
    _, component = csgraph.connected_components(adjacency, directed=False)
    return component


def forest(count: int, a: Indices, b: Indices, site: Integers, member: Indices) -> Forest:
    """Kruskal's algorithm over the edges in the order given, keeping the members of a site in different trees."""
    parent = list(range(count))
    sites_of: dict[int, set[int]] = {}  # for the root of a tree, the sites of all its nodes
    for place, node in zip(site.tolist(), member.tolist()):
        sites_of.setdefault(node, set()).add(place)

    def root_of(node: int) -> int:
        while parent[node] != node:  # it ends, as a tree has no loop
            grandparent = parent[parent[node]]
            parent[node] = grandparent  # which halves the path for the next search
            node = grandparent
        return node

    def sites_in(root: int) -> int:
        return len(sites_of.setdefault(root, set()))

    used = []
    for edge, ends in enumerate(zip(a.tolist(), b.tolist())):
        small, large = sorted(map(root_of, ends), key=sites_in)
        if small != large and sites_of[small].isdisjoint(sites_of[large]):
            parent[small] = large
            sites_of[large] |= sites_of.pop(small)
            used.append(edge)
    return Forest(root=np.array([root_of(node) for node in range(count)], int), edges=used)


def _in_torn_component(component: Integers, site: Integers, member: Indices) -> Mask:
    """Whether each node's component holds two members of one site."""
    base = max(len(component), 1)
    site_and_component, members = np.unique(site * base + component[member], return_counts=True)
    return np.isin(component, site_and_component[members > 1] % base)


def _numbered_in_order(group: Integers) -> Integers:
    _, first_node, number = np.unique(group, return_index=True, return_inverse=True)
    rank = np.argsort(np.argsort(first_node))
    return rank[number]
