"""Attractors and sets of attractors in words."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from basinscope.analysis.categories import Code, Kind
from basinscope.analysis.rows import distinct

_SPELLED_OUT = 3  # more like attractors than this are counted, not listed

# A regime as [rank, words]: sorting these puts simple regimes first, and those without an attractor last.
Regime = list[Any]


def describe(kind: str, states: Iterable[Any], survives: Iterable[Any], face_only: bool = False) -> str:
    """An attractor's name.

    Example:
        >>> describe("spiral", ["x", "y", "z"], [True, True, False])
        'spiral (z extinct)'
    """
    gone = ", ".join(str(state) for state, alive in zip(states, survives) if not alive)
    return f"{kind} ({gone} {'absent' if face_only else 'extinct'})" if gone else kind


def kind_words(kind: int) -> str:
    return Kind(kind).name.lower().replace("_", " ")


def regimes_of(
    states: Sequence[str], point: np.ndarray, kind: np.ndarray, survives: np.ndarray, lost: np.ndarray
) -> tuple[list[Regime], np.ndarray]:
    """The regimes among some points, and each point's index into them.

    `point`, `kind` and `survives` have a row for each attractor that is not `face_only`. `lost` has one for each point:
    its commonest negative code.
    """
    traits = np.column_stack([kind, survives.sum(axis=1), ~survives]).astype(int)
    first, trait = distinct(traits)
    counts = np.zeros((len(lost), len(first) + 1), int)
    np.add.at(counts, (point, trait), 1)
    counts[:, -1] = np.where(counts.any(axis=1), 0, lost)
    names = [describe(kind_words(kind[row]), states, survives[row]) for row in first]
    examples, regime = distinct(counts)
    regimes = []
    for *tally, code in counts[examples].tolist():
        rank = [-code, sum(tally), [[*traits[row].tolist(), k] for row, k in zip(first, tally) if k]]
        regimes.append([rank, Code(code).name.lower() if code else listed_in_words(zip(names, tally))])
    return regimes, regime


def listed_in_words(counts: Iterable[tuple[str, int]]) -> str:
    """A regime, from the names of attractors and how many there are of each."""
    return " + ".join(" + ".join([n] * k) if k <= _SPELLED_OUT else f"{k} x {n}" for n, k in counts if k)


def flag_word(text: str) -> str:
    return re.sub(r"[^\w+]+", "_", text).strip("_")


def legend_attributes(values: Iterable[int], legend: Sequence[str]) -> dict[str, Any]:
    """CF flags, whose meanings are single words that differ from each other, beside the readable legend."""
    seen: Counter[str] = Counter()
    meanings = []
    for text in legend:
        word = flag_word(text)
        seen[word] += 1
        meanings.append(word if seen[word] == 1 else f"{word}.{seen[word]}")
    return {"flag_values": list(values), "flag_meanings": " ".join(meanings), "legend": list(legend)}
