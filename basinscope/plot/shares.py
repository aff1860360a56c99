"""Basin fractions against a parameter."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from basinscope import palette, slices, words
from basinscope.models.errors import InputError
from basinscope.plot import marks
from basinscope.plot.canvas import INK, Canvas, Target
from basinscope.plot.cells import add_swatches, census, number, scale_axis
from basinscope.sweeps.layout import parameter_dims


def fractions(
    ds: xr.Dataset, *, x: str | None = None, select: slices.Selection = None, ax: Any = None, path: Target = None
) -> Figure:
    """Draw each attractor's share of the starts against a parameter, with 95% intervals if the starts are sampled.

    A line runs only where its attractor exists. `x` names the parameter; the rest is as for `basins`.
    """
    slices.require(ds, "fraction", "sweep", ["attractor", "state"])
    ds = slices.choose(ds, parameter_dims(ds), select)
    if not parameter_dims(ds):
        raise InputError("Basin fractions are drawn against a parameter, and none varies here. Draw a basin map.")
    ds, (dim,), notes = slices.over_parameters(ds, [x])
    canvas = Canvas(ax, path, height=3.8)
    ax, values = canvas.ax, ds[dim].values
    scale_axis(ax, "x", values, slices.label(ds, dim))
    identity, known = words.identities(ds)
    counts = census(identity.values[identity.values >= 0])
    lost = {code: share for code, name in words.LOST.items() if ((share := ds[name].values) > 0).any()}
    names = {c: known[c] for c in counts} | {code: words.spoken(code.name) for code in lost}
    colours = palette.colours(names)
    shares = ds[["fraction", "fraction_low", "fraction_high"]].compute()
    joined = slices.SETS not in ds.dims  # Listed sets have no order, so no line leads from one to the next.
    for category in counts:
        share, low, high = shares.where(identity == category).max("attractor").to_dataarray().values
        colour = colours[category]
        alone = (np.convolve(np.isfinite(share), [1, 0, 1])[1:-1] == 0) | (not joined)
        dots = alone | (len(values) <= 70)
        ax.plot(values, share, "o-" if joined else "o", color=marks.ink(colour), markersize=3, markevery=dots.tolist())
        ax.fill_between(values, low, high, where=~alone, color=colour, alpha=0.25, linewidth=0)
        ax.vlines(values[alone], low[alone], high[alone], color=colour, alpha=0.25, linewidth=4)
        if palette.needs_numbers(colours) and np.isfinite(share).any():
            number(ax, values[np.nanargmax(share)], np.nanmax(share), category)
    for code, share in lost.items():
        ax.plot(values, share, ".--" if joined else "x", color=colours[code], markersize=3, zorder=1.5)
    add_swatches(canvas, names, colours, counts)
    if shares["fraction_low"].notnull().any():
        canvas.entries.append((Patch(color=INK, alpha=0.15, linewidth=0), "shaded: 95% interval"))
    ax.update_datalim([(values[0], 0), (values[-1], 1)])
    ax.autoscale_view()
    ax.set(ylim=(-0.03, 1.03), ylabel="share of starts")
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    return canvas.finish(f"Basin sizes of {words.model_name(ds)}", words.conditions(ds) + notes, "attractor")
