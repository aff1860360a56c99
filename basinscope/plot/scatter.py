"""Listed parameter sets as dots over two of their parameters. They are painted as the cells of a grid are."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.lines import Line2D

from basinscope import palette, slices
from basinscope.plot.canvas import INK, LEGEND_ENTRIES, Canvas
from basinscope.plot.cells import Cells, census, number, scale_axis

_INKED = 45_000  # square points, of all dots together
_OUTLINED = 2048  # dots, up to which each has a rim. The soft colours of regimes need one


class SetDots:
    def __init__(self, ax: Any, ds: xr.Dataset, names: Sequence[str]) -> None:
        self.ax = ax
        self.places = np.array([ds[name].values for name in names])
        self.area = float(np.clip(_INKED / ds.sizes[slices.SETS], 2, 45))
        for which, name, values in zip("xy", names, self.places):
            scale_axis(ax, which, values, name)
        ax.margins(0.02)

    def grid(self, variable: xr.DataArray) -> np.ndarray:
        return variable.values

    def paint(self, categories: np.ndarray, colours: Mapping[int, Any]) -> None:
        counts = census(categories)
        for rank, category in enumerate(sorted(counts, key=lambda category: -counts[category])):  # the rare on top
            is_own = categories == category
            self._dots(is_own, color=colours[category])
            if category >= 0 and rank < LEGEND_ENTRIES and palette.needs_numbers(colours):
                across, up = self.places[:, is_own]
                middle = np.argsort(across)[len(across) // 2]
                number(self.ax, across[middle], up[middle], category)

    def fill(self, rgba: np.ndarray) -> None:
        is_painted = rgba[:, -1] > 0
        if is_painted.any():
            self._dots(is_painted, c=rgba[is_painted])

    def shade(self, values: np.ndarray, **scale: Any) -> Any:
        return self._dots(np.isfinite(values), c=values[np.isfinite(values)], **scale)

    def hatch(self, canvas: Canvas, mask: np.ndarray, label: str, pattern: str = "xxxxxx") -> None:
        """A mark on each dot of `mask`, shaped like the pattern."""
        if mask.any():
            marker = pattern[0]
            self.ax.scatter(*self.places[:, mask], self.area / 3, INK, marker=marker, linewidths=0.5, rasterized=True)
            canvas.entries.append((Line2D([], [], color=INK, marker=marker, markersize=4, linestyle="none"), label))

    def _dots(self, chosen: np.ndarray, **style: Any) -> Any:
        rim = 0.25 if self.places.shape[1] <= _OUTLINED else 0
        return self.ax.scatter(
            *self.places[:, chosen], self.area, edgecolors="#555555", linewidths=rim, rasterized=True, **style
        )


Places = Cells | SetDots


def places_on(ax: Any, ds: xr.Dataset, drawn: Sequence[str]) -> Places:
    """For what `slices.over_parameters` gave."""
    if set(drawn) <= set(ds.dims):
        return Cells(ax, ds, {dim: slices.label(ds, dim) for dim in drawn})
    return SetDots(ax, ds, drawn)
