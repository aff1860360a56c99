"""What the tasks of `tracking` tell `identity`, and how their summaries hold it.

A summary is JSON, so it holds a table as a list of rows of numbers. The order of the columns is part of the store's
format, and only this module knows it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Integers, Numbers

Listing = list[list[float]]


class Traits(NamedTuple):
    """What a group of attractors is called by."""

    kinds: int  # bit k is set if it has the kind k anywhere
    face_only: bool
    survives: tuple[bool, ...]

    def listed(self) -> list[int]:
        return [self.kinds, int(self.face_only), *map(int, self.survives)]

    @staticmethod
    def read(row: Sequence[int]) -> "Traits":
        kinds, face_only, *survives = row
        return Traits(kinds=kinds, face_only=bool(face_only), survives=tuple(map(bool, survives)))


class Coexistence(NamedTuple):
    """Which groups of a block coexist. A *site* stands for all the block's points that have the same groups."""

    site: Integers
    group: Integers

    def listed(self) -> Listing:
        return np.column_stack([self.site, self.group]).tolist()

    @staticmethod
    def read(rows: Listing) -> "Coexistence":
        site, group = np.array(rows, int).reshape(-1, 2).T
        return Coexistence(site=site, group=group)


class Links(NamedTuple):
    """Matches that lead from groups of one block to other groups, in that block or another."""

    group: Integers
    other_block: Integers
    other_group: Integers
    distance: Numbers
    point: Integers  # the step along which they match
    other_point: Integers

    def listed(self) -> Listing:
        columns = [self.group, self.other_block, self.other_group, self.distance, self.point, self.other_point]
        return np.column_stack(columns).tolist()

    @staticmethod
    def read(rows: Listing) -> "Links":
        group, other_block, other_group, distance, point, other_point = np.array(rows, float).reshape(-1, 6).T
        return Links(
            group=group.astype(int),
            other_block=other_block.astype(int),
            other_group=other_group.astype(int),
            distance=distance,
            point=point.astype(int),
            other_point=other_point.astype(int),
        )


class Bridged(NamedTuple):
    """Pairs of groups that turn into each other along a doubtful step."""

    block: Integers
    group: Integers
    other_block: Integers
    other_group: Integers

    def listed(self) -> Listing:
        return np.column_stack([self.block, self.group, self.other_block, self.other_group]).tolist()

    @staticmethod
    def read(rows: Listing) -> "Bridged":
        block, group, other_block, other_group = np.array(rows, int).reshape(-1, 4).T
        return Bridged(block=block, group=group, other_block=other_block, other_group=other_group)
