"""The fates of one start along a parameter, and the thresholds that part them."""

import itertools
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from basinscope import palette, slices, words
from basinscope.analysis.categories import Code
from basinscope.plot import marks
from basinscope.plot.canvas import INK, LEGEND_ENTRIES, Canvas, Target, plain
from basinscope.plot.cells import Cells

_SHADE = 0.55
_LOST = {Code.DIVERGED: "#8A8A8A", Code.UNRESOLVED: "#E4E4E4", Code.FAILED: "#BDBDBD"}  # a black curve shows on these
_DOTTED = 40  # values, up to which each threshold gets a dot


def threshold(
    found: xr.Dataset, *, x: str | None = None, select: slices.Selection = None, ax: Any = None, path: Target = None
) -> Figure:
    """Draw the thresholds over a second parameter, or along a strip, with the fates between them.

    Args:
        found: What `threshold` gave.
        x, select, ax, path: As for `basins`.
    """
    slices.require(found, "threshold_value", "threshold", ["threshold", "stretch"])
    ds, drawn, notes = slices.along_one_axis(found, x, select)
    canvas = Canvas(ax, path, height=4.2 if drawn else 2)
    (_over_an_axis if drawn else _along_a_strip)(canvas, ds, *drawn)
    if unresolved := float(ds["fraction_unresolved"].max()):
        notes.append(f"up to {words.percent(unresolved)} of the values unresolved")
    title = f"Thresholds of {words.greek(ds.attrs['parameter'])} in {words.model_name(ds)}"
    return canvas.finish(title, notes, "fate")


def _along_a_strip(canvas: Canvas, ds: xr.Dataset) -> None:
    ax = canvas.ax
    borders, fates = _stretches(ds, "fate")
    colours = _coloured(canvas, fates)
    for fate, low, high in zip(fates, borders, borders[1:]):
        ax.axvspan(low, high, color=colours[fate], linewidth=0)
    for value in borders[1:-1]:
        ax.axvline(value, color=INK, linewidth=1.4)
    for value in borders[1:-1] if len(fates) < 8 else ():
        beside = {"xytext": (-3, 0), "textcoords": "offset points", "ha": "right", "va": "center"}
        ax.annotate(f"{value:.6g}", (value, 0.5), rotation=90, fontsize=9, **beside)
    ax.set(xscale=ds.attrs["scale"], xlim=ds.attrs["range"], xlabel=plain(ds.attrs["parameter"]), yticks=[])


def _over_an_axis(canvas: Canvas, ds: xr.Dataset, dim: str) -> None:
    ax = canvas.ax
    edges = Cells(ax, ds, {dim: slices.label(ds, dim)}, strip=False).edges[0]
    columns = [_stretches(ds.isel({dim: i}), "fate_kind") for i in range(ds.sizes[dim])]
    named = [_numbered(kinds) for _, kinds in columns]
    colours = _coloured(canvas, [name for names in named for name in names])
    for (borders, _), names, left, width in zip(columns, named, edges, np.diff(edges)):
        fills = [colours[name] for name in names]
        ax.bar(left, np.diff(borders), width, borders[:-1], align="edge", color=fills, linewidth=0, antialiased=False)

    is_joined = (np.diff(ds["n_thresholds"].values) == 0) & (dim != slices.SETS)
    for values in ds["threshold_value"].transpose("threshold", dim).values:
        ax.plot(*marks.segments(is_joined, ds[dim].values, values), color=INK, linewidth=1.5)
        ax.plot(ds[dim].values, values, ".", color=INK, markersize=5 if len(values) <= _DOTTED else 1.5)
    for low, high in zip(*(ds[f"threshold_{end}"].transpose("threshold", dim).values for end in ("low", "high"))):
        ax.vlines(ds[dim].values, low, high, color=INK, linewidth=0.9)
    canvas.entries.append((Line2D([], [], color=INK, linewidth=1.5), "threshold"))
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=6)
    ax.set_yscale(ds.attrs["scale"])
    ax.set(ylim=ds.attrs["range"], ylabel=plain(ds.attrs["parameter"]))


def _numbered(kinds: list[str]) -> list[str]:
    """Neighbours of one kind are different attractors, and are told apart by their order."""
    runs = [(kind, len(list(run))) for kind, run in itertools.groupby(kinds)]
    return [f"{kind} {number + 1}" if number else kind for kind, length in runs for number in range(length)]


def _stretches(point: xr.Dataset, variable: str) -> tuple[np.ndarray, list[str]]:
    """Their borders, and their fates."""
    count = int(point["n_thresholds"])
    low, high = point.attrs["range"]
    return np.r_[low, point["threshold_value"].values[:count], high], point[variable].values[: count + 1].tolist()


def _coloured(canvas: Canvas, fates: list[str]) -> dict[str, Any]:
    """A colour for each, which goes into the legend."""
    greys = {words.spoken(code.name): colour for code, colour in _LOST.items()}
    attractors = [fate for fate in dict.fromkeys(fates) if fate not in greys]
    colours: dict[str, Any] = {
        fate: (colour, _SHADE) for fate, colour in zip(attractors, palette.colours(range(len(attractors))).values())
    }
    colours |= {fate: colour for fate, colour in greys.items() if fate in fates}
    canvas.entries += [(Patch(color=colour, linewidth=0), fate) for fate, colour in colours.items()][:LEGEND_ENTRIES]
    return colours
