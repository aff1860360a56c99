"""A chart along one parameter: a curve for each attractor."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from basinscope import palette, slices, words
from basinscope.plot import marks
from basinscope.plot.canvas import INK, Canvas, plain
from basinscope.plot.cells import add_swatches, census, number, scale_axis
from basinscope.plot.charted import RULES, Charted, picked, stable

_BOLD = 2.2
_THIN = 0.9
_DOTTED = 40  # values, up to which each gets a dot


def draw_curves(canvas: Canvas, ds: xr.Dataset, dim: str, shown: Charted, attractor: str | int) -> list[str]:
    """Returns notes for the figure."""
    ax = canvas.ax
    scale_axis(ax, "x", ds[dim].values, slices.label(ds, dim))
    ax.set_ylabel(plain(shown.words))
    if shown.is_a_share:
        ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    notes = []
    if "attractor" in shown.values.dims:
        notes = _by_attractor(canvas, ds, dim, shown, attractor)
    else:
        _line(ax, ds[dim], shown.values.values, palette.COLOURS[0], _BOLD)
        _band(ax, ds[dim], [end.values for end in shown.interval], palette.COLOURS[0])
    if shown.interval and shown.interval[0].notnull().any():
        canvas.entries.append((Patch(color=INK, alpha=0.15, linewidth=0), "shaded: 95% interval"))
    return notes


def _by_attractor(canvas: Canvas, ds: xr.Dataset, dim: str, shown: Charted, attractor: str | int) -> list[str]:
    """The attractor that is picked is bold. Under a rule, the others are drawn too."""
    choice = picked(ds, shown.values, attractor)
    identity, known = words.identities(ds)
    is_picked = (
        xr.Variable("attractor", np.arange(ds.sizes["attractor"])) == choice.slot.variable
    ) & choice.exists.variable
    is_drawn = (stable(ds) if attractor in RULES else is_picked) & np.isfinite(shown.values)
    counts = census(identity.values[is_drawn.transpose(*identity.dims).values])
    colours = palette.colours(counts)
    for category, colour in colours.items():
        is_own = is_drawn & (identity == category)
        values, *interval = (column.where(is_own).max("attractor").values for column in (shown.values, *shown.interval))
        is_bold = (is_own & is_picked).any("attractor").values
        _band(canvas.ax, ds[dim], interval, colour)
        if not is_bold[np.isfinite(values)].all():
            _line(canvas.ax, ds[dim], values, colour, _THIN)
        _line(canvas.ax, ds[dim], np.where(is_bold, values, np.nan), colour, _BOLD)
        if palette.needs_numbers(colours):
            number(canvas.ax, ds[dim].values[np.nanargmax(values)], np.nanmax(values), category)
    add_swatches(canvas, {c: known[c] for c in counts}, {c: marks.ink(colours[c]) for c in counts}, counts)
    if (is_drawn & ~is_picked).any():
        canvas.entries.append((Line2D([], [], color=INK, linewidth=_BOLD), f"bold: {choice.words}"))
    return [] if attractor in RULES else [choice.words]


def _line(ax: Any, across: xr.DataArray, values: np.ndarray, colour: str, width: float) -> None:
    """Listed sets have no order, so no line leads from one to the next."""
    is_joined = across.dims != (slices.SETS,)
    is_alone = np.convolve(np.isfinite(values), [1, 0, 1])[1:-1] == 0
    dots = is_alone | (not is_joined) | (len(values) <= _DOTTED)
    style = {"color": marks.ink(colour), "linewidth": width, "markersize": 1.5 + width, "markevery": dots.tolist()}
    ax.plot(across.values, values, "o-" if is_joined else "o", **style)


def _band(ax: Any, across: xr.DataArray, interval: list[np.ndarray], colour: str) -> None:
    if interval and across.dims == (slices.SETS,):
        ax.vlines(across.values, *interval, color=colour, alpha=0.25, linewidth=4)
    elif interval:
        ax.fill_between(across.values, *interval, color=colour, alpha=0.25, linewidth=0)
