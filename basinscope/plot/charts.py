"""Charts: one number of an attractor, such as its largest exponent, over two parameters."""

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
from basinscope.models.errors import InputError, unknown_name
from basinscope.plot.canvas import INK, Canvas, Target, plain
from basinscope.plot.cells import Cells
from basinscope.plot.ticks import space_out
from basinscope.sweeps.layout import parameter_dims

QUANTITIES = {
    "lyapunov": "largest Lyapunov exponent",
    "transverse": "largest exponent across the orbit",
    "period": "period",
    "peaks": "peaks per period",
}
_RULES = {
    "likeliest": "the one with the largest basin",
    "highest": "the highest value",
    "lowest": "the lowest value",
}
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
    """Colour each parameter point by a number that describes its attractor. Dots mark where several coexist.

    Args:
        ds: A sweep's dataset; for "peaks", what `peaks` gave.
        quantity: "lyapunov"; "transverse", which leaves out the zero exponents along a cycle or torus; "period";
            "peaks" per period; or a state's mean, as "x" or "mean x".
        attractor: Which to show of several: the "likeliest", that with the "highest" or "lowest" value, or one
            identity, by its number or its name.
        x, y, select, ax, path: As for `basins`.
    """
    slices.require(ds, "fraction", "sweep", ["attractor", "state"])
    ds = slices.choose(ds, parameter_dims(ds), select)
    if not (dims := parameter_dims(ds)):
        raise InputError("A chart is drawn over parameters, and none varies here. Sweep two of them.")
    drawn = slices.pick(sorted(dims, key=lambda dim: ds.sizes[dim] == 1), (x, y))
    ds, notes = slices.narrow(ds, dims, drawn)
    values, label = _quantity(ds, quantity)
    slot, shown, words_on_choice = _choice(ds, values, attractor)

    canvas = Canvas(ax, path, width=6.2, height=4.9 if len(drawn) == 2 else 2.2)
    canvas.legend_below = True
    cells = Cells(canvas.ax, ds, {dim: slices.label(ds, dim) for dim in drawn})
    value = cells.grid(values.isel(attractor=slot).where(shown))
    kind = cells.grid(ds["kind"].compute().isel(attractor=slot).where(shown, Kind.NONE))
    _paint_the_rest(canvas, cells, ds, np.where(np.isfinite(value), -1, kind))
    if np.isfinite(value).any():
        _paint_values(canvas, cells, value, quantity, label)
    if attractor in _RULES:
        several = cells.grid(_stable(ds).sum("attractor") > 1)
        cells.hatch(canvas, several, f"several attractors:\n{words_on_choice} is shown", "...")
    else:
        notes.append(words_on_choice)
    return canvas.finish(f"{label[0].upper()}{label[1:]} in {words.model_name(ds)}", words.conditions(ds) + notes)


def _stable(ds: xr.Dataset) -> xr.DataArray:
    return ((ds["kind"] != Kind.NONE) & ~ds["face_only"]).compute()


def _quantity(ds: xr.Dataset, name: str) -> tuple[xr.DataArray, str]:
    """Each attractor's value, NaN where it has none, and the quantity in words."""
    if name == "peaks":
        slices.require(ds, "peaks_per_period", "peaks")
        count = ds["peaks_per_period"]
        return count.where(count > 0), f"peaks of {ds.attrs['peak_state']} per period"
    states = ds["state"].values.tolist()
    if name not in [*QUANTITIES, *states, *(f"mean {state}" for state in states)]:
        raise InputError(unknown_name("quantity", str(name), [*QUANTITIES, *states]))
    slices.require(ds, "period" if name == "period" else "lyapunov", "sweep")
    if name not in QUANTITIES:
        state = name if name in states else name.removeprefix("mean ")
        return ds["state_mean"].sel(state=state, drop=True).compute(), f"mean of {state}"
    values = ds["period" if name == "period" else "lyapunov"].compute()
    if name == "transverse":
        values = values.where(~ds["kind"].isin([Kind.CYCLE, Kind.TORUS]), -1 / ds["return_time"])
    return values.compute(), QUANTITIES[name]


def _choice(ds: xr.Dataset, values: xr.DataArray, attractor: str | int) -> tuple[xr.DataArray, xr.DataArray, str]:
    """The slot to show at each point, whether there is one, and the choice in words."""
    if isinstance(attractor, str) and attractor in _RULES:
        merit = {"likeliest": ds["fraction"].compute(), "highest": values, "lowest": -values}[attractor]
        eligible, text = _stable(ds), _RULES[attractor]
    else:
        identity, known = words.identities(ds)
        if not (asked := [number for number, name in known.items() if attractor in (number, name, str(number))]):
            raise InputError(unknown_name("attractor", str(attractor), dict.fromkeys([*_RULES, *known.values()])))
        merit, eligible, text = ds["fraction"].compute(), identity.isin(asked), f"only the attractor {known[asked[0]]}"
    slot: Any = merit.fillna(-1e300).clip(min=-1e300).where(eligible, -np.inf).argmax("attractor")
    return slot, eligible.any("attractor"), text


def _paint_the_rest(canvas: Canvas, cells: Cells, ds: xr.Dataset, kind: np.ndarray) -> None:
    """Fill the cells without a value: by the `kind` of their attractor, or by why they have none. Others are -1."""
    lost = np.stack([cells.grid(ds[name]) for name in words.LOST.values()])
    empty = (kind == Kind.NONE) & ~cells.grid(_stable(ds).any("attractor"))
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
    canvas.ax.pcolormesh(*cells.edges, image, rasterized=True)
    canvas.entries += [(Patch(facecolor=c, edgecolor=INK, linewidth=0.4), text) for text, c in swatches.items()]


def _paint_values(canvas: Canvas, cells: Cells, value: np.ndarray, quantity: str, label: str) -> None:
    known = value[np.isfinite(value)]
    shades, norm = _scale(known, quantity)
    mesh = canvas.ax.pcolormesh(*cells.edges, np.ma.masked_invalid(value), cmap=shades, norm=norm, rasterized=True)
    beyond = (known.min() < norm.vmin) + 2 * (known.max() > norm.vmax and quantity != "peaks")
    extend = ("neither", "min", "max", "both")[beyond]
    bar = canvas.figure.colorbar(mesh, ax=canvas.ax, label=plain(label), extend=extend, pad=0.03, aspect=26)
    if quantity == "peaks":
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
