"""What a study takes from its paper. Printed numbers are text, so that they keep the digits that the paper gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Point:
    """An equilibrium as printed. Numbers are parted by commas, and a complex pair is written "-1 ± 2i"."""

    name: str
    state: str
    eigenvalues: str = ""
    stable: bool | None = None


@dataclass(frozen=True)
class Case:
    """One simulation.

    Attributes:
        key: Names the figure's file.
        source: Where the paper has it.
        params: The values that differ from the catalogue's defaults.
        starts: Each start, with what the paper says becomes of it.
        duration: Of the time series. The outcome in the table does not depend on it.
        points: The equilibria that the paper prints for these parameters.
    """

    key: str
    source: str
    params: Mapping[str, float]
    starts: Mapping[tuple[float, ...], str]
    duration: float
    points: Sequence[Point] = ()


@dataclass(frozen=True)
class Diagram:
    """A bifurcation diagram over `span`, and the (kind, value) of each bifurcation that the paper prints.

    The orbit diagram beside it shows the maxima of `state`.
    """

    parameter: str
    span: tuple[float, float]
    source: str
    printed: Sequence[tuple[str, str]] = ()
    state: str = "x"
