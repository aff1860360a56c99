"""What the reference saw of one orbit, and what basinscope said of one start."""

from dataclasses import dataclass, field
from math import nan

Vector = list[float]


@dataclass
class Fate:
    """`kind` is rest, periodic, quasiperiodic, chaotic, heteroclinic or escaped; or unsettled, if none was shown."""

    kind: str
    low: Vector = field(default_factory=list)
    high: Vector = field(default_factory=list)
    mean: Vector = field(default_factory=list)
    mean_error: Vector = field(default_factory=list)
    bulk_low: Vector = field(default_factory=list)  # the range without its rare excursions
    bulk_high: Vector = field(default_factory=list)
    gone: list[bool] = field(default_factory=list)  # states that have fallen to nothing
    extinct: list[bool] = field(default_factory=list)  # of a community only: the populations that die out
    pace: float = nan  # radians per unit of time, were the fastest state a sine wave
    period: float = nan
    exponent: float = nan  # the largest; not measured on periodic or heteroclinic orbits, nor without a Jacobian
    exponent_error: float = nan
    spirals: bool | None = None  # at rest: whether an eigenvalue is complex; None if that is unclear
    isolated: bool | None = None  # at rest: whether no eigenvalue is zero; None if that is unclear
    attracts: bool | None = None  # in motion: whether volume shrinks along it; None if that is unclear
    steps: int = 0  # what it cost


@dataclass
class Label:
    """`kind` is an attractor's, or diverged, unresolved or failed."""

    kind: str
    slot: int = -1
    state: Vector = field(default_factory=list)  # one on the attractor
    low: Vector = field(default_factory=list)
    high: Vector = field(default_factory=list)
    mean: Vector = field(default_factory=list)
    survives: list[bool] = field(default_factory=list)
    period: float = nan
    exponent: float = nan  # in a family of neutral orbits, the start's own
    exponent_error: float = nan


def describe(end: Fate | Label) -> str:
    words = [end.kind]
    if end.low:
        ranges = ((f"{low:.4g}", f"{high:.4g}") for low, high in zip(end.low, end.high))
        words.append(f"[{', '.join(low if low == high else f'{low}..{high}' for low, high in ranges)}]")
    words += [f"{name} {value:.4g}" for name in ("period", "exponent") if (value := getattr(end, name)) == value]
    return " ".join(words)
