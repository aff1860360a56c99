"""Lines, markers and their labels, for the figures of bifurcations and orbits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import to_hex, to_rgb
from matplotlib.lines import Line2D

from basinscope import palette
from basinscope.plot.canvas import INK, Canvas
from basinscope.plot.cells import HALO
from basinscope.sweeps.layout import legend

CYCLE_INK = "#1A2FA8"  # for cycles, beside the black of equilibria: dark enough to show on any regime


def named(variable: xr.DataArray) -> np.ndarray:
    """A categorical variable's values in words."""
    meaning = legend(variable)
    return np.array([meaning[value] for value in variable.values.ravel().tolist()], object).reshape(variable.shape)


def ink(colour: str) -> str:
    """A colour for lines: itself, or darker if it is too pale to see on white."""
    rgb = np.array(to_rgb(colour))
    return to_hex(rgb * min(1.0, 0.68 / (rgb @ [0.2126, 0.7152, 0.0722])))


def segments(chosen: np.ndarray, *coordinates: np.ndarray) -> list[np.ndarray]:
    """Coordinates for one line that joins point i to point i + 1 only where `chosen[i]`."""
    gaps = np.flatnonzero(~chosen) + 1
    return [np.insert(values.astype(float), gaps, np.nan) for values in coordinates]


def points(ax: Any, coordinates: Any, shape: str, fill: str, size: float = 6) -> Line2D:
    style = {"markerfacecolor": fill, "markeredgecolor": INK, "markeredgewidth": 1.1, "markersize": size}
    return ax.plot(*coordinates, linestyle="none", marker=shape, zorder=5, **style)[0]


def crosses(ax: Any, coordinates: Any) -> Line2D:
    return points(ax, coordinates, "X", palette.COLOURS[5], 8)


def inside(ax: Any, across: np.ndarray, up: np.ndarray) -> np.ndarray:
    (left, right), (bottom, top) = sorted(ax.get_xlim()), sorted(ax.get_ylim())
    return (left <= across) & (across <= right) & (bottom <= up) & (up <= top)


def tag(canvas: Canvas, ax: Any, coordinates: Any, texts: Sequence[str]) -> None:
    """Write a short text beside each point. The canvas moves them apart once the layout is known."""
    style = {"fontsize": 8, "color": INK, "path_effects": HALO, "zorder": 6, "ha": "center", "va": "center"}
    for place, text in zip(zip(*coordinates), texts):
        canvas.tags.append(ax.annotate(text, place, (0, 0), textcoords="offset points", in_layout=False, **style))


def loose_ends(owner: np.ndarray, ends: xr.DataArray) -> np.ndarray:
    """The points at which a branch or curve was given up. `owner` says which one each point belongs to."""
    loose = np.argwhere(np.isin(named(ends.transpose(..., "end")), ["stalled", "too long"]))
    numbers = ends[next(dim for dim in ends.dims if dim != "end")].values
    runs = [(np.flatnonzero(owner == numbers[which]), end) for which, end in loose]
    return np.array([run[-1 if end else 0] for run, end in runs if run.size], int)
