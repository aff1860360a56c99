"""The values of one parameter at which one start changes its fate.

1. The start is labelled at evenly spread values.
2. Two neighbours that both have a fate *agree* if both diverge, or if their attractors clearly match and differ by
   little (`attractors/matching.py`). So rest never agrees with motion, nor survival with extinction.
3. The interval between two that do not agree is cut, and again those of its parts that do not. An attractor that only
   moves comes to agree with itself, and a jump never does.
4. Beside a bifurcation, starts are unresolved. The cuts then close in on those, until they fill the interval.

What remains are *brackets*. Two changes that undo each other between neighbours of step 1 are missed, and so is a jump
of less than 1% of the states' sizes, unless both attractors are known on one side of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Indices, Integers, Mask, Numbers
from basinscope.analysis.attractors.kinds.catalogue import CONTINUA, IRREGULAR
from basinscope.analysis.attractors.matching import Features, match
from basinscope.analysis.attractors.search import Labels
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Code, has_fate
from basinscope.analysis.rows import concatenate, rank_in_group, repeated, take
from basinscope.models.system import System

_PARTS = 4
_ROUNDS = 48
_LITTLE = 0.1  # of the distance at which attractors are near
_MOST_OPEN = 256  # brackets of one line, beyond which its boundary is taken to be fractal
_NEAR_WEIGHT = 1 / 16  # in that count, of one whose attractor most likely only moves
_WIDEST_GAP = 1 / 5  # of a bracket: between the trials in one that is unresolved within
_NEAR_ZERO = 1e-3  # of the range: the least size against which a value's error is measured


class Trials(NamedTuple):
    """The values that were tried. A *line* is the range at one point of the other parameters."""

    line: Integers
    value: Numbers
    fate: Integers  # a row of the table, or a `Code`
    number: Integers  # in the order of trying, which is the table's `point`


class Brackets(NamedTuple):
    """In the order of their lines, and then of their values."""

    below: Trials
    above: Trials
    is_unfinished: Mask  # it was given up before it was as narrow as it can be


class Scan(NamedTuple):
    trials: Trials  # by line and value
    table: Attractors
    brackets: Brackets


def scan(
    system: System, label: Callable[[Integers, Numbers], Labels], *, lines: int, values: Numbers, tolerance: float
) -> Scan:
    """`label(lines, values)` labels the start at each such pair, as a point of its own."""
    line = np.repeat(np.arange(lines), len(values))
    value = np.tile(values, lines)
    parts: list[Trials] = []
    tables: list[Attractors] = []
    for turn in range(_ROUNDS):
        labels = label(line, value)
        tried = sum(len(part.line) for part in parts)
        number = np.arange(len(line))
        fate = labels.attractors.rows_of(number, labels.basin)
        fate[fate >= 0] += sum(map(len, tables))
        parts.append(Trials(line=line, value=value, fate=fate, number=tried + number))
        tables.append(labels.attractors.renumbered(by=tried))

        trials = concatenate(parts)
        trials = take(trials, np.lexsort((trials.value, trials.line)))
        table = Attractors.concat(tables)
        below, above, is_near = _disagreeing(system, trials, table)
        size = np.abs(trials.value[[below, above]]).max(axis=0, initial=_NEAR_ZERO * np.ptp(values))
        bracket, value = _cuts(trials.value, below, above, narrow=tolerance * size)
        is_open = np.isin(np.arange(len(below)), bracket)
        weight = is_open * np.where(is_near, _NEAR_WEIGHT, 1)
        is_fractal = np.bincount(trials.line[below], weights=weight, minlength=lines) > _MOST_OPEN
        line = trials.line[below[bracket]]
        value = value[~is_fractal[line]]
        line = line[~is_fractal[line]]
        if not len(line) or turn == _ROUNDS - 1:
            break
    # Across a bracket that could not be narrowed, an attractor may well move by more than a little.
    is_wide = trials.value[above] - trials.value[below] > tolerance * size
    brackets = Brackets(below=take(trials, below), above=take(trials, above), is_unfinished=is_open)
    return Scan(trials=trials, table=table, brackets=take(brackets, ~(is_wide & is_near)))


def _disagreeing(system: System, trials: Trials, table: Attractors) -> tuple[Indices, Indices, Mask]:
    """The neighbours that do not agree, and whether their attractors clearly match all the same."""
    decided = np.flatnonzero(has_fate(trials.fate))
    on_one_line = np.diff(trials.line[decided]) == 0
    below = decided[:-1][on_one_line]
    above = decided[1:][on_one_line]
    agree = (trials.fate[below] == Code.DIVERGED) & (trials.fate[above] == Code.DIVERGED)
    is_near = np.zeros(len(below), bool)
    if len(table) and len(below):
        features = Features.of(table, np.arange(len(trials.number)), table.state)
        found = match(system, features, trials.number[below], trials.number[above])
        found = take(found, (found.a == trials.fate[below[found.step]]) & (found.b == trials.fate[above[found.step]]))
        is_vague = np.isin(table.kind, [*IRREGULAR, *CONTINUA])  # its extent is noisy, or that of one member
        agree[found.step] = found.clear & ((found.distance < _LITTLE) | is_vague[found.a] | is_vague[found.b])
        is_near[found.step] = found.clear
    return below[~agree], above[~agree], is_near[~agree]


def _cuts(values: Numbers, below: Indices, above: Indices, *, narrow: Numbers) -> tuple[Indices, Numbers]:
    """The further values to try, each with its bracket."""
    low = values[below]
    high = values[above]
    inside = above - below
    bracket = repeated(len(below), inside)
    left = below[bracket] + rank_in_group(bracket)
    gap = values[left + 1] - values[left]
    is_wide = gap > np.maximum(narrow / np.minimum(inside, 2), _WIDEST_GAP * (high - low))[bracket]
    # Where all is unresolved, trials are costly, and a gap is only halved.
    parts = np.where(inside == 1, _PARTS, 2)[bracket]
    cut = repeated(len(gap), is_wide * (parts - 1))
    return bracket[cut], values[left[cut]] + gap[cut] * (1 + rank_in_group(cut)) / parts[cut]
