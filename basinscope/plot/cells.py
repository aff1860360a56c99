"""Maps of categories: axis scales, coloured cells, hatching, and legend entries."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import patheffects, ticker
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from scipy import ndimage

from basinscope import palette, slices
from basinscope.plot.canvas import INK, LEGEND_ENTRIES, Canvas, plain

HALO = [patheffects.withStroke(linewidth=2.6, foreground="white")]


def scale_axis(ax: Any, which: str, values: np.ndarray, label: str) -> None:
    """Label the x or y axis, and make it logarithmic if `values` are spread more evenly that way."""
    ax.set(**{f"{which}label": plain(label)})
    if values.dtype.kind in "iu":
        getattr(ax, f"{which}axis").set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    if not slices.is_logarithmic(values[values != 0]):
        return
    if (values == 0).any():
        getattr(ax, f"set_{which}scale")("symlog", linthresh=np.nanmin(values[values > 0]), linscale=0.3)
    else:
        getattr(ax, f"set_{which}scale")("log")


class Cells:
    """The cells around a grid's points: over two dimensions, or a strip along one. The axes must be ascending."""

    def __init__(self, ax: Any, ds: xr.Dataset, labels: Mapping[str, str], *, strip: bool = True) -> None:
        """Unless it is a `strip`, one dimension leaves the y axis to the caller."""
        self.ax, self.dims = ax, tuple(labels)
        self.centres, self.edges = [np.array([0.5])] * 2, [np.array([0.0, 1.0])] * 2
        for i, (which, dim) in enumerate(zip("xy", self.dims)):
            self.centres[i] = ds[dim].values
            scale_axis(ax, which, self.centres[i], labels[dim])
            self.edges[i] = _edges(self.centres[i], getattr(ax, f"{which}axis").get_transform())
        if len(self.dims) < 2 and strip:
            ax.set_yticks([])
        if not self.dims:
            ax.set_xticks([])
        ax.set(xlim=self.edges[0][[0, -1]], ylim=self.edges[1][[0, -1]])

    def grid(self, variable: xr.DataArray) -> np.ndarray:
        """A variable's values as rows along y and columns along x."""
        return variable.transpose(*self.dims[::-1]).values.reshape(len(self.centres[1]), len(self.centres[0]))

    def paint(self, categories: np.ndarray, colours: Mapping[int, Any]) -> None:
        """Fill the cells. Where colours are many, each category's largest patch also gets its number."""
        known = sorted(colours)
        self.ax.pcolormesh(
            *self.edges,
            np.searchsorted(known, categories),
            cmap=ListedColormap([colours[c] for c in known]),
            vmin=-0.5,
            vmax=len(known) - 0.5,
            rasterized=True,
        )
        if palette.needs_numbers(colours):
            shown, counts = np.unique(categories[categories >= 0], return_counts=True)
            for category in shown[np.argsort(-counts, kind="stable")][:LEGEND_ENTRIES]:
                depth = ndimage.distance_transform_cdt(np.pad(categories == category, 1))[1:-1, 1:-1]
                deepest = np.argwhere(depth == depth.max())
                row, column = deepest[np.hypot(*(deepest - np.median(deepest, axis=0)).T).argmin()]
                number(self.ax, self.centres[0][column], self.centres[1][row], category)

    def fill(self, rgba: np.ndarray) -> None:
        self.ax.pcolormesh(*self.edges, rgba, rasterized=True)

    def shade(self, values: np.ndarray, **scale: Any) -> Any:
        """Colour those that are finite, and return what a colour bar needs."""
        return self.ax.pcolormesh(*self.edges, np.ma.masked_invalid(values), rasterized=True, **scale)

    def hatch(self, canvas: Canvas, mask: np.ndarray, label: str, pattern: str = "xxxxxx") -> None:
        """Hatch the cells of `mask`, if there are any."""
        if not mask.any():
            return
        rows, columns = np.nonzero(np.diff(np.pad(mask, ((0, 0), (1, 1))), axis=1))
        left, right = self.edges[0][columns[::2]], self.edges[0][columns[1::2]]
        bottom, top = self.edges[1][rows[::2]], self.edges[1][rows[::2] + 1]
        corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]]).transpose(2, 0, 1)
        style: dict[str, Any] = {"facecolor": "none", "edgecolor": INK, "hatch": pattern, "linewidth": 0}
        self.ax.add_artist(PathPatch(Path.make_compound_path_from_polys(corners), **style))
        canvas.entries.append((Patch(**style), label))


def _edges(centres: np.ndarray, scale: Any) -> np.ndarray:
    """Borders halfway between the centres, as the axis shows them."""
    shown = scale.transform(centres.astype(float))
    if len(shown) == 1:
        return shown + np.array([-0.5, 0.5]) * (abs(shown[0]) / 5 or 1)
    padded = np.concatenate([[2 * shown[0] - shown[1]], shown, [2 * shown[-1] - shown[-2]]])
    return scale.inverted().transform((padded[1:] + padded[:-1]) / 2)


def number(ax: Any, x: float, y: float, category: int) -> None:
    ax.text(x, y, str(category), fontsize=7, ha="center", va="center", color=INK, path_effects=HALO, zorder=6)


def add_swatches(
    canvas: Canvas, names: Mapping[int, str], colours: Mapping[int, Any], size: Mapping[int, float]
) -> None:
    """Add categories to the legend, the greys last. Of too many, it keeps those of greatest `size` and says so."""
    real = sorted(c for c in names if c >= 0)
    kept = sorted(sorted(real, key=lambda c: -size.get(c, 0))[:LEGEND_ENTRIES])
    for category in kept + sorted((c for c in names if c < 0), reverse=True):
        prefix = f"{category}: " if category >= 0 and palette.needs_numbers(colours) else ""
        swatch = Patch(facecolor=colours[category], edgecolor=INK, linewidth=0.4)
        canvas.entries.append((swatch, prefix + names[category]))
    if len(real) > len(kept):
        canvas.entries.append((Patch(visible=False), f"and {len(real) - len(kept)} smaller ones"))


def census(categories: np.ndarray) -> dict[int, int]:
    """How often each category occurs."""
    return {int(c): int(n) for c, n in zip(*np.unique(categories, return_counts=True))}
