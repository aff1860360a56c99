"""The basin map: which attractor each start reaches."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from basinscope import palette, slices, words
from basinscope.analysis.categories import Code
from basinscope.models.errors import InputError
from basinscope.plot.canvas import INK, LEGEND_ENTRIES, Canvas, Target
from basinscope.plot.cells import Cells, add_swatches, census, number, scale_axis
from basinscope.sweeps.layout import parameter_dims, start_dims

DOTS = 20_000


def basins(
    ds: xr.Dataset,
    *,
    x: str | None = None,
    y: str | None = None,
    select: slices.Selection = None,
    ax: Any = None,
    path: Target = None,
) -> Figure:
    """Colour each start of a sweep by the attractor that it reaches.

    A grid of starts is drawn as cells, and listed or sampled starts as dots.

    Args:
        ds: A sweep's dataset.
        x, y: What to draw along each side: any axis, a parameter's too; or for dots, states.
        select: Values for further axes, such as `{"mu1": 0.3}`. An axis that is left open is held at its middle.
        ax: The matplotlib axes to draw on, in place of a new figure.
        path: A file to save the figure to.
    """
    slices.require(ds, "basin", "sweep", ["attractor", "state"])
    ds = slices.choose(ds, parameter_dims(ds) + start_dims(ds), select)
    starts, parameters = start_dims(ds), parameter_dims(ds)
    is_over_parameters = {x, y} & set(parameters) or (parameters and "start_attractors" in ds.attrs)
    if "start" in ds.dims and not is_over_parameters:
        return _dots(ds, x, y, ax, path)
    dims = starts + parameters if len(starts) > 1 else parameters[:1] + starts + parameters[1:]
    dims = parameters + starts if "start" in ds.dims else dims
    drawn = slices.pick(sorted(dims, key=lambda dim: ds.sizes[dim] == 1), (x, y))
    ds, notes = slices.narrow(ds, dims, drawn)
    canvas = Canvas(ax, path, height=4.6 if len(drawn) == 2 else 2)
    cells = Cells(canvas.ax, ds, {dim: slices.label(ds, dim) for dim in drawn})
    reached, names = outcomes(ds)
    categories, colours = cells.grid(reached), palette.colours(names)
    cells.paint(categories, colours)
    add_swatches(canvas, names, colours, census(categories))
    return _finish(canvas, ds, notes)


def _dots(ds: xr.Dataset, x: str | None, y: str | None, ax: Any, path: Target) -> Figure:
    ds, notes = slices.narrow(ds, parameter_dims(ds), ())
    if (total := ds.sizes["start"]) > DOTS:
        # The first Sobol points fill the box evenly, whereas every k-th one may not.
        ds = ds.isel(start=slice(DOTS) if ds.attrs["samples"] else slice(None, None, math.ceil(total / DOTS)))
        notes.append(f"{ds.sizes['start']:,} of {total:,} starts drawn")
    initial = ds["initial"].transpose("start", "state").values
    columns = {f"initial_{state}": column for state, column in zip(ds["state"].values, initial.T)}
    varying = [name for name, column in columns.items() if len(np.unique(column)) > 1]
    drawn = slices.pick(varying + [name for name in columns if name not in varying], (x, y), "state")
    if hidden := [name.removeprefix("initial_") for name in varying if name not in drawn]:
        notes.append(f"starts also differ in {', '.join(hidden) if len(hidden) < 5 else f'{len(hidden)} more states'}")
    canvas = Canvas(ax, path, height=4.6)
    sides = [(columns[name], name.replace("_", " ", 1)) for name in drawn] + [(np.arange(len(initial)), "start")]
    for which, (values, label) in zip("xy", sides):
        scale_axis(canvas.ax, which, values, label)
    reached, names = outcomes(ds)
    colours, counts = palette.colours(names), census(reached.values)
    area = float(np.clip(25_000 / len(initial), 3, 36))
    for rank, category in enumerate(sorted(counts, key=lambda c: (c != Code.NOT_COMPUTED, -counts[c]))):  # rare on top
        across, up = (values[reached.values == category] for values, _ in sides[:2])
        outline = 0.2 if category == Code.NOT_COMPUTED else 0
        canvas.ax.scatter(across, up, area, colours[category], edgecolors=INK, linewidths=outline, rasterized=True)
        if category >= 0 and rank < LEGEND_ENTRIES and palette.needs_numbers(colours):
            middle = np.argsort(across)[len(across) // 2]
            number(canvas.ax, across[middle], up[middle], category)
    add_swatches(canvas, names, colours, counts)
    return _finish(canvas, ds, notes)


def outcomes(ds: xr.Dataset) -> tuple[xr.DataArray, dict[int, str]]:
    """Each start's identity or negative code, and the legend's words for them."""
    identity, known = words.identities(ds)
    basin = ds["basin"].compute()
    reached = basin.copy()
    for position, slot in enumerate(ds["attractor"].values):
        reached = reached.where(basin != slot, identity.isel(attractor=position, drop=True))
    # A slot that was selected away has no name here, and must not pass for another identity.
    if not np.isin(basin, [*ds["attractor"].values, *Code]).all():
        raise InputError("A basin map needs every attractor. Do not select along 'attractor'.")
    names = {c: known[c] if c >= 0 else words.spoken(Code(c).name) for c in census(reached.values)}
    if parameter_dims(ds):
        return reached, names
    point = ds[["kind", "period", "lyapunov", "state_mean", "fraction", *words.LOST.values()]].compute()
    for slot in np.flatnonzero(identity.values >= 0):
        attractor, category = point.isel(attractor=slot), int(identity[slot])
        details = filter(None, [words.percent(float(attractor["fraction"])), words.landmark(attractor)])
        names[category] = f"{known[category]}\n{', '.join(details)}"
    for code, variable in words.LOST.items():
        if point[variable] > 0:
            names[code] = f"{words.spoken(code.name)}\n{words.percent(float(point[variable]))}"
    return reached, names


def _finish(canvas: Canvas, ds: xr.Dataset, notes: list[str]) -> Figure:
    heading = "attractor" if parameter_dims(ds) else "attractor, share of all starts"
    return canvas.finish(f"Basins of {words.model_name(ds)}", words.conditions(ds) + notes, heading)
