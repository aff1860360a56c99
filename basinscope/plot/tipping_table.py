"""Tipping probabilities, as a table of shaded cells."""

from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib import colors, ticker
from matplotlib.figure import Figure

from basinscope import slices, words
from basinscope.models.errors import InputError
from basinscope.plot.canvas import INK, Canvas, Target, plain

_WRITTEN = 8  # rows or columns: with more, the cells are too small for their numbers


def tipping(table: xr.Dataset, *, ax: Any = None, path: Target = None) -> Figure:
    """Draw where the starts of each basin end after a jump of the parameters: a row for each basin before it.

    Args:
        table: What `tipping` gave.
        ax, path: As for `basins`.
    """
    slices.require(table, "probability", "tipping", ["attractor_before", "attractor_after"])
    if not table.sizes["attractor_before"]:
        raise InputError("There is no attractor before the jump, so there is no basin to draw. Choose another point.")
    lost = [name for code in words.LOST if (table[f"probability_{(name := code.name.lower())}"] > 0).any()]
    shares = np.column_stack([table["probability"].values, *(table[f"probability_{name}"].values for name in lost)])
    rows, columns = table["label_before"].values.tolist(), table["label_after"].values.tolist() + lost
    written = max(shares.shape) <= _WRITTEN
    width, height = (min(count, _WRITTEN) for count in shares.shape[::-1])
    canvas = Canvas(ax, path, width=3.0 + 1.4 * max(width, 2), height=1.9 + 0.8 * max(height, 2))
    ax, shades = canvas.ax, matplotlib.colormaps["Purples"]
    mesh = ax.pcolormesh(np.ma.masked_invalid(shares), cmap=shades, norm=colors.Normalize(0, 1), ec="white")
    canvas.figure.colorbar(mesh, ax=ax, label="share of the row's basin", format=ticker.PercentFormatter(1), pad=0.03)
    for axis, names, when in ((ax.xaxis, columns, "after"), (ax.yaxis, rows, "before")):
        step = -(-len(names) // (3 * _WRITTEN))
        texts = [plain(name, 20, lines=4) if written else plain(name, 30) for name in names]
        axis.set_ticks(np.arange(0.5, len(names), step), texts[::step], fontsize=8.5)
        values = ", ".join(f"{name} = {value:.6g}" for name, value in table.attrs[when].items())
        axis.set_label_text(plain(f"{'outcome' if when == 'after' else 'basin'} {when}: {values}"))
    ax.tick_params(length=0)
    ax.tick_params("x", labelrotation=0 if written else 90)
    ax.set_ylim(len(rows), 0)
    for (i, j), share in np.ndenumerate(shares) if written else ():
        text = words.percent(share) or "no starts"
        if j < table.sizes["attractor_after"] and np.isfinite(share):
            low, high = (words.percent(float(table[f"probability_{end}"][i, j])) for end in ("low", "high"))
            text += f"\n({low} to {high})"
        ax.text(j + 0.5, i + 0.5, text, ha="center", va="center", fontsize=8.5, color="white" if share > 0.6 else INK)
    notes = words.conditions(table) + ["95% intervals in brackets"] * written
    return canvas.finish(f"Tipping in {words.model_name(table)}", notes)
