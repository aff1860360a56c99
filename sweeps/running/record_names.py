"""The names of the records that tasks leave. Unfinished stores hold them, so they are part of the store's format."""

import re
from typing import NamedTuple

_FIRST_BLOCK = re.compile(r"block\.(\d+)\.0")
_FIRST_TABLE = re.compile(r"table\.(\d+)\.0")
_SURVEY = re.compile(r"survey\.\d+")
_TILE = re.compile(r"tile\.(\d+)\.(\d+)")


class Piece(NamedTuple):
    """A block of parameter points times a tile of starts."""

    block: int
    tile: int


def of_block(block: int, version: int) -> str:
    """What the other blocks need to know of a block's attractors."""
    return f"block.{block}.{version}"


def of_table(block: int, version: int) -> str:
    """A block's attractors in full, with its tally. It is written just before the record of the block."""
    return f"table.{block}.{version}"


def of_survey(block: int) -> str:
    return f"survey.{block}"


def of_tile(block: int, tile: int) -> str:
    return f"tile.{block}.{tile}"


def of_link(block: int) -> str:
    return f"link.{block}"


def of_bridge(turn: int, first_step: int) -> str:
    return f"bridge.{turn}.{first_step}"


def labelled_piece(name: str, is_tiled: bool) -> Piece | None:
    """The piece that a record shows to be labelled, if any. `is_tiled` says whether a block has several tiles."""
    if is_tiled:
        found = _TILE.fullmatch(name)
        return Piece(block=int(found[1]), tile=int(found[2])) if found else None
    found = _FIRST_BLOCK.fullmatch(name)
    return Piece(block=int(found[1]), tile=0) if found else None


def explains_labels(name: str) -> bool:
    """Whether a record holds attractors or counts as the labelling of starts found them."""
    return any(pattern.fullmatch(name) for pattern in (_FIRST_TABLE, _SURVEY, _TILE))


def of_task_that_wrote(name: str) -> str:
    """The record that ends the task which wrote `name`, one of those that explain labels."""
    found = _FIRST_TABLE.fullmatch(name)
    return of_block(int(found[1]), version=0) if found else name
