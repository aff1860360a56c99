"""Trajectories: over time, and in the space of states."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from basinscope import palette, slices, words
from basinscope.models.errors import InputError
from basinscope.plot import marks
from basinscope.plot.canvas import INK, Canvas, Target, plain
from basinscope.sweeps.layout import number_coordinates, parameter_dims

MOST = 200  # trajectories in one figure
NAMED = 8  # up to so many get a colour and a line in the legend each
PANELS = 6
_INKS = [marks.ink(colour) for colour in palette.COLOURS]
_DASHES = ("-", "--", ":", "-.")
_TYPES = {
    "node": ("s", INK, "stable node"),
    "spiral": ("o", INK, "stable spiral"),
    "saddle": ("X", "white", "saddle"),
    "saddle focus": ("P", "white", "saddle-focus"),
    "source": ("o", "white", "source"),
    "non hyperbolic": ("D", "#C4C4C4", "non-hyperbolic"),
    "not smooth": ("v", "#C4C4C4", "not smooth"),
}


def time_series(
    run: xr.Dataset,
    *,
    states: Sequence[str] | None = None,
    log: bool | Sequence[str] = False,
    select: slices.Selection = None,
    ax: Any = None,
    path: Target = None,
) -> Figure:
    """Draw the states over time: together for one trajectory, and in a panel each for several.

    Args:
        run: What `simulate` gave.
        states: The states to draw, or quantities that `observe` added. By default all states; or, where each gets a
            panel, the first six.
        log: Whether the states get a logarithmic scale, or the names of those that do.
        select, ax, path: As for `basins`. Parameter axes that are left open are all drawn.
    """
    run, orbits, labels, notes = _orbits(run, select)
    drawn, logged = slices.states(run, states, log, run.sizes["state"])
    together = len(orbits) == 1 and len(logged & set(drawn)) in (0, len(drawn))
    if states is None and not together:
        drawn = drawn[: PANELS if ax is None else 1]
    rows = 1 if together else len(drawn)
    canvas = Canvas(ax, path, height=max(3.4, 0.8 + 1.6 * rows), rows=rows)
    everything, time = _columns(run), run["time"].values
    for panel, state in zip(itertools.cycle(canvas.axes), drawn):
        column = everything.index(state)
        if together:
            pen = {"color": _INKS[column % len(_INKS)], "linestyle": _DASHES[column // len(_INKS) % len(_DASHES)]}
            canvas.entries.append((panel.plot(time, orbits[0, :, column], linewidth=1.3, **pen)[0], state))
        else:
            for orbit, pen in zip(orbits, _pens(len(orbits))):
                panel.plot(time, orbit[:, column], **pen)
        panel.set(ylabel=plain(state if len(drawn) == rows else "state"), xmargin=0)
        if state in logged:
            panel.set_yscale("log", nonpositive="mask")
    canvas.axes[-1].set_xlabel("time")
    if len(orbits) > 1:
        _add_orbits(canvas, labels)
    return canvas.finish(f"Time series of {words.model_name(run)}", notes + labels * (len(orbits) == 1))


def phase_portrait(
    run: xr.Dataset,
    *,
    equilibria: xr.Dataset | None = None,
    states: Sequence[str] | None = None,
    log: bool | Sequence[str] = False,
    select: slices.Selection = None,
    ax: Any = None,
    path: Target = None,
) -> Figure:
    """Draw trajectories in two or three states, with the equilibria marked by type.

    Args:
        run: What `simulate` gave.
        equilibria: What `equilibria` gave for the same parameter values.
        states: Two or three states, or quantities that `observe` added. By default the first three states, or on flat
            axes the first two.
        log, select, ax, path: As for `time_series`.
    """
    run, orbits, labels, notes = _orbits(run, select)
    drawn, logged = slices.states(run, states, log, 3 if getattr(ax, "name", "3d") == "3d" else 2)
    if len(drawn) not in (2, 3):
        raise InputError(f"A phase portrait needs two or three states, not {len(drawn)}. Or draw a time series.")
    solid = len(drawn) == 3
    if equilibria is not None:
        equilibria = _equilibria_of(run, equilibria)
    canvas = Canvas(ax, path, height=4.8 if solid else 4.6, solid=solid)
    ax = canvas.ax
    if solid != (ax.name == "3d"):
        raise InputError("Three states need axes made with projection='3d', and two states need flat ones.")
    columns = [_columns(run).index(state) for state in drawn]
    turns, logs = np.isin(drawn, run.attrs["model"]["angles"]), np.isin(drawn, list(logged))

    def placed(y: np.ndarray) -> np.ndarray:
        """Rows of states as columns of coordinates. 3-D axes have no logarithmic scale, so they get exponents."""
        y = np.where(turns, (y + np.pi) % (2 * np.pi) - np.pi, y)
        y = np.where(logs & (y <= 0), np.nan, y)
        return (np.log10(y, out=y, where=logs) if solid else y).T

    for which, state in zip("xyz", drawn):
        ax.set(**{f"{which}label": plain(state)})
        if state in logged and solid:
            getattr(ax, f"{which}axis").set_major_locator(ticker.MaxNLocator(5, integer=True))
            getattr(ax, f"{which}axis").set_major_formatter("$10^{{{x:g}}}$")
        elif state in logged:
            ax.set(**{f"{which}scale": "log"})
    for orbit, pen in zip(orbits, _pens(len(orbits))):
        line = placed(orbit[:, columns])
        if run.attrs.get("discrete"):  # a map has no course between its steps
            ax.plot(*line, ".", color=pen["color"], markersize=2.5, markeredgewidth=0)
        else:
            ax.plot(*marks.segments((np.abs(np.diff(line[turns])) > np.pi).sum(axis=0) == 0, *line), **pen)
        ax.plot(*line[:, :1], ".", color=pen["color"], markersize=8 if len(orbits) <= NAMED else 3)
    _add_orbits(canvas, labels)
    if equilibria is not None:
        places = placed(slices.levels(equilibria, "point", drawn).values)
        visible = np.isfinite(places).all(axis=0)
        mark_equilibria(canvas, marks.named(equilibria["kind"])[visible], places[:, visible])
        if hidden := int((equilibria["exists"].values & ~visible).sum()):
            notes.append(f"equilibria off the logarithmic scale: {hidden}")
    if solid:
        ax.set_box_aspect((1, 1, 0.85), zoom=0.95)
        ax.tick_params(labelsize=8.5, pad=0)
        for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
            axis.set_pane_color("white")
            axis.labelpad = 0
            axis.get_major_locator().set_params(nbins=5)  # more would run into each other
    return canvas.finish(f"Phase portrait of {words.model_name(run)}", notes)


def mark_equilibria(canvas: Canvas, kinds: np.ndarray, places: np.ndarray) -> None:
    """Mark each equilibrium by its type, which `kinds` has in words. `places` has a row for each coordinate."""
    for kind, (shape, fill, text) in _TYPES.items():
        if (chosen := kinds == kind).any():
            marker = marks.points(canvas.ax, places[:, chosen], shape, fill, 8 if shape in "XP" else 6.5)
            marker.set_zorder(marker.get_zorder() + (fill == INK))  # a saddle nearby must not hide a stable one
            canvas.entries.append((marker, text))


def _orbits(run: xr.Dataset, select: slices.Selection) -> tuple[xr.Dataset, np.ndarray, list[str], list[str]]:
    """The selected dataset, its trajectories as (trajectory, time, state), their names and notes on the whole."""
    slices.require(run, "trajectory", "simulate", ["time", "state"])
    run = run if "start" in run.dims else run.assign(initial=run["initial"].expand_dims("start"))
    run = slices.choose(run, [*parameter_dims(run), "start", "time"], select)
    if "time" not in run.dims or "start" not in run.dims:
        raise InputError("select takes parameters. Choose times or starts with the dataset's sel and isel.")
    sizes = {dim: run.sizes[dim] for dim in (*parameter_dims(run), "start")}
    total = math.prod(sizes.values())
    flat = np.unique(np.linspace(0, total - 1, min(total, MOST)).round().astype(int))
    index = dict(zip(sizes, np.unravel_index(flat, tuple(sizes.values()))))
    chosen = run.isel({dim: xr.DataArray(i, dims="_orbit") for dim, i in index.items()})
    swept = [name for name in number_coordinates(chosen) if chosen[name].ndim]
    labels = []
    for i, start in enumerate(chosen["initial"].values):
        parts = [f"{name} = {chosen[name].values[i]:.6g}" for name in swept]
        if sizes["start"] > 1 or not swept:
            parts.append(f"from {words.vector(start)}" if len(start) <= 6 else f"start {index['start'][i]}")
        if "noise" in run.attrs and sizes["start"] > 1:
            parts.append(f"path {index['start'][i]}")
        labels.append(", ".join(parts))
    notes = words.conditions(run) + ([f"{len(flat)} of {total:,} trajectories drawn"] if len(flat) < total else [])
    if short := int((chosen["time_reached"] < run["time"].max()).sum()):
        notes.append(f"{short} ended early")
    orbits = slices.levels(chosen, "trajectory", _columns(run)).transpose(..., "time", "state").values
    return run, orbits.reshape(len(flat), *orbits.shape[-2:]), labels, notes


def _columns(run: xr.Dataset) -> list[str]:
    return [*run["state"].values.tolist(), *slices.observed(run)]


def _pens(count: int) -> list[dict[str, Any]]:
    if count <= NAMED:
        return [{"color": colour, "linewidth": 1.1} for colour in _INKS[:count]]
    return [{"color": _INKS[0], "linewidth": 0.6, "alpha": 0.6}] * count


def _add_orbits(canvas: Canvas, labels: list[str]) -> None:
    texts = labels if len(labels) <= NAMED else [f"{len(labels)} trajectories"]
    canvas.entries += [(Line2D([], [], **pen), text) for pen, text in zip(_pens(len(labels)), texts)]


def _equilibria_of(run: xr.Dataset, found: xr.Dataset) -> xr.Dataset:
    """The equilibria at the one parameter point of `run`."""
    slices.require(found, "exists", "equilibria", ["equilibrium", "state"])
    if dims := parameter_dims(run):
        raise InputError(f"Equilibria belong to one parameter point. Choose it, as in select={{{dims[0]!r}: ...}}.")
    held, dims = words.held_params(run), parameter_dims(found)
    found = slices.choose(found, dims, {dim: held[dim] for dim in dims if dim in held})
    if dims := parameter_dims(found):
        raise InputError(f"These equilibria vary along {dims[0]!r}. Select one point of it first.")
    slices.require_alike(run, found, "equilibria")
    return found
