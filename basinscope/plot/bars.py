"""Bars with their intervals: sensitivity indices, and the chances of returning after shocks."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from basinscope import palette, slices, words
from basinscope.analysis.categories import Code
from basinscope.models.errors import InputError, unknown_name
from basinscope.plot.canvas import INK, Canvas, Target, plain
from basinscope.sweeps.layout import parameter_dims

_UPRIGHT = 44  # characters in all names together, beyond which they are turned
_PANELS = {
    "sobol": {"first_order": "first order: alone", "total_order": "total: with its interactions"},
    "prcc": {"prcc": "partial rank correlation"},
}
_COLOURS = dict(zip(("first_order", "total_order", "prcc"), ("#3B5B7A", "#A9C1D9", "#8C8C8C")))
_RULES = {
    "average": "averaged over the starts",
    "likeliest": "on the likeliest attractor",
    "highest": "on the highest attractor",
    "lowest": "on the lowest attractor",
}
_WHISKERS: dict[str, Any] = {"color": INK, "linewidth": 0.9}


def sensitivity(indices: xr.Dataset, *, index: str | None = None, ax: Any = None, path: Target = None) -> Figure:
    """Draw each parameter's Sobol indices, and beneath them its partial rank correlation. The most telling come first.

    Args:
        indices: What `sensitivity` gave.
        index: "sobol" or "prcc", for that panel alone. With `ax`, the default is "sobol".
        ax, path: As for `basins`.
    """
    slices.require(indices, "total_order", "sensitivity", ["parameter"])
    if index is not None and index not in list(_PANELS):
        raise InputError(unknown_name("index", str(index), _PANELS))
    panels = [index] if index else list(_PANELS)[: 2 if ax is None else 1]
    ds = indices.isel(parameter=np.argsort(-indices["total_order"].fillna(0).values, kind="stable"))
    names = ds["parameter"].values.tolist()
    canvas = Canvas(ax, path, width=_width(names), height=1.2 + 2.1 * len(panels), rows=len(panels))
    for panel, which in zip(canvas.axes, panels):
        series = _PANELS[which]
        for i, (variable, text) in enumerate(series.items()):
            width = 0.72 / len(series)
            across = np.arange(len(names)) + (i - (len(series) - 1) / 2) * width
            canvas.entries.append((_bars(panel, across, ds, variable, width, _COLOURS[variable]), text))
        panel.axhline(0, color=INK, linewidth=0.6)
        panel.set(
            **({"ylabel": "Sobol index"} if which == "sobol" else {"ylabel": "correlation", "ylim": (-1.05, 1.05)})
        )
    _name_the_bars(canvas, names)

    notes = [*words.conditions(ds), f"{ds.attrs['sets']:,} base sets"]
    if (share := float(ds["fraction_multistable"])) > 0 and not ds.attrs["of"].startswith(("share", "extinction")):
        notes.append(f"{_RULES[ds.attrs['attractor']]} in the {words.percent(share)} that have several")
    if (used := float(ds["fraction_sets_used"])) < 1:
        notes.append(f"{words.percent(1 - used)} left out for want of a value")
    return canvas.finish(f"Sensitivity of the {words.greek(ds.attrs['of'])} in {words.model_name(ds)}", notes)


def basin_stability(
    chances: xr.Dataset, *, select: slices.Selection = None, ax: Any = None, path: Target = None
) -> Figure:
    """Draw the chance of returning after each kind of shock. To follow one along a parameter, use `chart`.

    Args:
        chances: What `basin_stability` gave.
        select, ax, path: As for `basins`.
    """
    slices.require(chances, "verdict", "basin_stability", ["shock"])
    ds = slices.choose(chances, parameter_dims(chances), select)
    ds, notes = slices.narrow(ds, parameter_dims(ds), ())
    names = ds["shock"].values.tolist()
    canvas = Canvas(ax, path, width=_width(names), height=3.6)
    across = np.arange(len(names))
    canvas.entries.append((_bars(canvas.ax, across, ds, "probability", 0.7, _COLOURS["total_order"]), "returned"))
    if (unresolved := ds["fraction_unresolved"].values).any():
        grey = palette.GREYS[Code.UNRESOLVED]
        bars = canvas.ax.bar(across, unresolved, 0.7, ds["probability"].values, color=grey, hatch="xxxx", linewidth=0)
        canvas.entries.append((bars[0], "unresolved"))
    canvas.ax.set(ylabel="chance of returning", ylim=(0, 1.02), xlabel="shock")
    canvas.ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    _name_the_bars(canvas, names)
    notes.append(f"{ds.sizes['sample']:,} shocks of each kind")
    return canvas.finish(f"Basin stability of {words.model_name(ds)}", words.conditions(ds) + notes)


def _width(names: list[str]) -> float:
    return float(np.clip(1.2 + 0.38 * len(names), 4.2, 14))


def _bars(ax: Any, across: np.ndarray, ds: xr.Dataset, variable: str, width: float, colour: str) -> Any:
    bars = ax.bar(across, ds[variable].values, width, color=colour)
    ax.vlines(across, ds[f"{variable}_low"].values, ds[f"{variable}_high"].values, **_WHISKERS)
    return bars[0]


def _name_the_bars(canvas: Canvas, names: list[str]) -> None:
    step = -(-len(names) // 100)
    texts = [plain(words.greek(name), 24) for name in names[::step]]
    is_crowded = len(texts) * (1 + max(map(len, texts))) > _UPRIGHT * _width(names) / _width([])
    canvas.axes[-1].set_xticks(range(0, len(names), step), texts, rotation=90 if is_crowded else 0)
    canvas.entries.append((Line2D([], [], linestyle="none", marker="|", markersize=10, color=INK), "95% interval"))
