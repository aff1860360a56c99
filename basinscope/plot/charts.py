"""Charts: one number, such as an attractor's largest exponent, over two parameters or along one."""

import itertools
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib import colors, ticker
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from basinscope import palette, slices, words
from basinscope.analysis.categories import Code, Kind
from basinscope.models.errors import InputError
from basinscope.plot.canvas import INK, Canvas, Target, plain
from basinscope.plot.charted import RULES, Charted, charted, picked, stable
from basinscope.plot.curves import draw_curves
from basinscope.plot.scatter import Places, places_on
from basinscope.plot.ticks import space_out
from basinscope.sweeps.layout import parameter_dims

_MOST_PEAKS = 8  # more share one colour
_OUTLIERS = 0.02  # the share of cells at each end that the colour scale need not cover
# For attractors that lack the quantity, as chaos lacks a period: paler than any colour of a scale.
# Equilibria take the first, and the other kinds the rest in their order. There are more tints than kinds.
_TINTS = ("#D5E6F5", "#D9F0D3", "#E3B9DA", "#FBE7C6", "#A9C4B5", "#B3B8E0", "#D9AE8C", "#C9C98A", "#F2B8B0", "#9FD4D9")
_EQUILIBRIA = (Kind.NODE, Kind.SPIRAL)


def chart(
    ds: xr.Dataset,
    quantity: str = "lyapunov",
    *,
    attractor: str | int = "likeliest",
    x: str | None = None,
    y: str | None = None,
    select: slices.Selection = None,
    ax: Any = None,
    path: Target = None,
) -> Figure:
    """Colour each parameter point by a number, or along one parameter draw its curve.

    Dots mark where several attractors coexist. A curve is drawn for each of them, and is bold for the one chosen.

    Args:
        ds: A sweep's dataset, or what `observe`, `peaks`, `resilience` or `basin_stability` gave.
        quantity: "lyapunov"; "transverse", which leaves out the zero exponents along a cycle or torus; "period";
            "peaks" per period; a state or an observed quantity, as "x" for its mean, "min x" or "max x"; or any
            variable of the dataset, such as "fraction" or "extinction_chance[x]".
        attractor: Which to show of several: the "likeliest", that with the "highest" or "lowest" value, or one
            identity, by its number or its name.
        x, y, select, ax, path: As for `basins`.
    """
    if not isinstance(ds, xr.Dataset) or "parameter_dims" not in ds.attrs:
        slices.require(ds, "fraction", "sweep")
    slices.require(ds, "state", "sweep", ["state"])
    ds = slices.choose(ds, parameter_dims(ds), select)
    if not parameter_dims(ds):
        raise InputError("A chart is drawn over parameters, and none varies here. Sweep one or two of them.")
    ds, drawn, notes = slices.over_parameters(ds, (x, y))
    shown = charted(ds, quantity)
    if not set(parameter_dims(ds)) <= set(shown.values.dims):
        raise InputError(f"{quantity!r} does not change with the parameters, so it has no chart.")
    if "attractor" in ds.coords and "attractor" not in ds.dims:
        raise InputError("This figure needs the dimension 'attractor'. Select along it with a list, such as [0].")
    if "attractor" in shown.values.dims and not {"fraction", "face_only"} <= set(ds.data_vars):
        raise InputError(f"To choose an attractor, a chart needs the sweep too: pass ds.assign(found[[{quantity!r}]]).")

    if y is None and len(drawn) == 2 and ds[drawn[1]].size == 1:
        ds = ds.isel({drawn.pop(): 0})
        shown = charted(ds, quantity)
    if len(drawn) == 1:
        canvas = Canvas(ax, path, height=3.8)
        notes += draw_curves(canvas, ds, drawn[0], shown, attractor)
    else:
        canvas = Canvas(ax, path, width=6.2, height=4.9)
        notes += _draw_map(canvas, ds, drawn, shown, quantity, attractor)
    title = words.greek(shown.words)
    return canvas.finish(f"{title[0].upper()}{title[1:]} in {words.model_name(ds)}", words.conditions(ds) + notes)


def _draw_map(
    canvas: Canvas, ds: xr.Dataset, drawn: list[str], shown: Charted, quantity: str, attractor: str | int
) -> list[str]:
    """Returns notes for the figure."""
    canvas.legend_below = True
    cells = places_on(canvas.ax, ds, drawn)
    if "attractor" not in shown.values.dims:
        _paint_values(canvas, cells, cells.grid(shown.values), quantity, shown)
        return []
    choice = picked(ds, shown.values, attractor)
    value = cells.grid(shown.values.isel(attractor=choice.slot).where(choice.exists))
    kind = cells.grid(ds["kind"].compute().isel(attractor=choice.slot).where(choice.exists, Kind.NONE))
    _paint_the_rest(canvas, cells, ds, np.where(np.isfinite(value), -1, kind))
    _paint_values(canvas, cells, value, quantity, shown)
    if attractor not in RULES:
        return [choice.words]
    several = cells.grid(stable(ds).sum("attractor") > 1)
    cells.hatch(canvas, several, f"several attractors:\n{choice.words} is shown", "...")
    return []


def _paint_the_rest(canvas: Canvas, cells: Places, ds: xr.Dataset, kind: np.ndarray) -> None:
    """Fill the cells without a value: by the `kind` of their attractor, or by why they have none. Others are -1."""
    lost = np.stack([cells.grid(ds[name]) for name in words.LOST.values()])
    empty = (kind == Kind.NONE) & ~cells.grid(stable(ds).any("attractor"))
    pending = np.isnan(lost[0])
    others = [each for each in Kind if each not in (Kind.NONE, *_EQUILIBRIA)]
    groups = [(np.isin(kind, _EQUILIBRIA), "equilibrium", _TINTS[0])]
    groups += [(kind == each, words.spoken(each.name), tint) for each, tint in zip(others, itertools.cycle(_TINTS[1:]))]
    for i, code in enumerate(words.LOST):
        likeliest = empty & (lost.argmax(axis=0) == i) & (lost[i] > 0)
        groups.append((likeliest, words.spoken(code.name), palette.GREYS[code]))
        kind = np.where(likeliest, -1, kind)
    blank = palette.GREYS[Code.NOT_COMPUTED]
    groups += [(empty & pending, "not computed", blank), ((kind == Kind.NONE) & ~pending, "absent", blank)]
    image, swatches = np.zeros((*kind.shape, 4)), {}
    for mask, text, colour in groups:
        if mask.any():
            image[mask], swatches[text] = colors.to_rgba(colour), colour
    cells.fill(image)
    canvas.entries += [(Patch(facecolor=c, edgecolor=INK, linewidth=0.4), text) for text, c in swatches.items()]


def _paint_values(canvas: Canvas, cells: Places, value: np.ndarray, quantity: str, shown: Charted) -> None:
    known = value[np.isfinite(value)]
    if not known.size:
        return
    shades, norm = _scale(known, quantity)
    mesh = cells.shade(value, cmap=shades, norm=norm)
    beyond = (known.min() < norm.vmin) + 2 * (known.max() > norm.vmax and quantity != "peaks")
    extend = ("neither", "min", "max", "both")[beyond]
    label = plain(words.greek(shown.words))
    bar = canvas.figure.colorbar(mesh, ax=canvas.ax, label=label, extend=extend, pad=0.03, aspect=26)
    if shown.is_a_share:
        bar.formatter = ticker.PercentFormatter(1)
    elif quantity == "peaks":
        counts = range(1, shades.N + 1)
        bar.set_ticks(list(counts), labels=[f"{count}{'+' * (count > _MOST_PEAKS)}" for count in counts])
        bar.minorticks_off()
    elif isinstance(norm, colors.TwoSlopeNorm):  # each sign has a scale, and so ticks, of its own
        rounded = ticker.MaxNLocator(4, steps=[1, 2, 5, 10])
        low, high = mesh.get_clim()
        ticks = np.unique([*rounded.tick_values(low, 0), *rounded.tick_values(0, high)])
        bar.set_ticks(ticks[(low <= ticks) & (ticks <= high)].tolist())
    space_out(bar.ax.yaxis)


def _scale(known: np.ndarray, quantity: str) -> tuple[Any, Any]:
    """The colour map and the norm that suit a quantity's values."""
    if quantity == "peaks":
        count = int(min(known.max(), _MOST_PEAKS + 1))
        shades = [*palette.COLOURS[:7], palette.COLOURS[11], palette.COLOURS[12]]
        return colors.ListedColormap(shades[:count]), colors.Normalize(0.5, count + 0.5)
    if quantity in ("lyapunov", "transverse"):
        below, above = (
            np.quantile(side, 1 - _OUTLIERS) if side.size else 0.0 for side in (-known[known < 0], known[known > 0])
        )
        reach = max(below, above) or 1.0
        # A side that holds only the noise about a zero exponent must not be stretched over its colours.
        below, above = (side if side > 0.02 * reach else reach for side in (below, above))
        return matplotlib.colormaps["RdBu_r"], colors.TwoSlopeNorm(0.0, -below, above)
    low, high = known.min(), known.max()
    if quantity == "period":  # it grows without bound towards a homoclinic orbit, and doubles towards chaos
        high = np.quantile(known, 1 - _OUTLIERS, method="higher")
    logarithmic = quantity == "period" and high > 4 * low
    return matplotlib.colormaps["viridis"], (colors.LogNorm if logarithmic else colors.Normalize)(low, high)
