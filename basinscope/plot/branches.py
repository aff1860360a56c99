"""The bifurcation diagram: branches of equilibria, and the ranges of oscillations, against a parameter."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from basinscope import palette, slices, words
from basinscope.analysis.categories import Kind
from basinscope.models.errors import InputError
from basinscope.plot import marks
from basinscope.plot.canvas import INK, LEGEND_ENTRIES, Canvas, Target, plain
from basinscope.sweeps.layout import parameter_dims

PANELS = 4
_STABLE: dict[str, Any] = {"color": INK, "linewidth": 1.7, "zorder": 4}
_UNSTABLE: dict[str, Any] = {"color": "#555555", "linewidth": 1.0, "linestyle": (0, (4, 2.5)), "zorder": 3}
_POINTS = {
    "hopf": ("H", "o", palette.COLOURS[5], "Hopf"),
    "fold": ("LP", "s", palette.COLOURS[6], "fold"),
    "branch": ("BP", "D", "white", "branch point"),
}


def bifurcation_diagram(
    branches: xr.Dataset,
    *,
    sweep: xr.Dataset | None = None,
    states: Sequence[str] | None = None,
    log: bool | Sequence[str] = False,
    ax: Any = None,
    path: Target = None,
) -> Figure:
    """Draw the equilibria against a parameter, solid where stable and dashed where not, with their bifurcations.

    Args:
        branches: What `bifurcations` gave.
        sweep: A sweep over the same parameter. Its oscillating attractors are shaded from minimum to maximum.
        states: A panel is drawn for each. By default the first four, or with `ax` the first.
        log: Whether the states get a logarithmic scale, or the names of those that do.
        ax, path: As for `basins`.
    """
    slices.require(branches, "branch", "bifurcations", ["point", "state", "bifurcation"])
    drawn, logged = slices.states(branches, states, log, PANELS if ax is None else 1)
    name, (low, high) = branches.attrs["parameter"], branches.attrs["range"]
    if sweep is not None:
        sweep = _line_of(sweep, branches, name)
    canvas = Canvas(ax, path, height=max(3.8, 0.7 + 1.9 * len(drawn)), rows=len(drawn))
    value, branch, stable = (branches[key].values for key in ("value", "branch", "stable"))
    joined, solid = branch[1:] == branch[:-1], stable[1:] | stable[:-1]
    loose = marks.loose_ends(branch, branches["branch_end"])
    canvas.entries += [(Line2D([], [], **_STABLE), "stable"), (Line2D([], [], **_UNSTABLE), "unstable")]
    for panel, state in zip(canvas.axes, drawn):
        level = branches["equilibrium"].sel(state=state).values
        panel.set(ylabel=plain(state), xlim=(low, high))
        if state in logged:
            panel.set_yscale("log", nonpositive="mask")
        for own in (branch == number for number in np.unique(branch)):
            # White gaps keep two dashed branches that coincide from adding up to a solid one.
            dashed = marks.segments(~(stable[own][1:] | stable[own][:-1]), value[own], level[own])
            panel.plot(*dashed, gapcolor="white", **_UNSTABLE)
        panel.plot(*marks.segments(joined & solid, value, level), **_STABLE)
        entries = [] if sweep is None else _oscillations(panel, sweep, name, state)
        entries += _bifurcations(canvas, panel, branches, state)
        if loose.size:
            entries.append((marks.crosses(panel, [value[loose], level[loose]]), "not followed further"))
        if state not in logged:
            _limit(panel, branches, sweep, state)
    canvas.entries += entries
    canvas.axes[-1].set_xlabel(plain(name))
    notes = words.conditions(branches if sweep is None else sweep) + ([] if value.size else ["no equilibrium found"])
    return canvas.finish(f"Bifurcations of {words.model_name(branches)}", notes)


def _line_of(sweep: xr.Dataset, branches: xr.Dataset, name: str) -> xr.Dataset:
    """The part of a sweep that runs along the diagram's parameter, within its range."""
    slices.require(sweep, "state_min", "sweep", ["attractor", "state"])
    dims = parameter_dims(sweep)
    if name not in dims:
        raise InputError(f"The diagram runs along {name!r}, but the sweep does not. Sweep an axis of {name!r}.")
    held = words.held_params(branches)
    sweep = slices.choose(sweep, dims, {dim: held[dim] for dim in dims if dim != name and dim in held})
    sweep = slices.narrow(sweep, dims, [name])[0].sel({name: slice(*branches.attrs["range"])})
    slices.require_alike(branches, sweep, "sweep")
    return sweep


def _oscillations(ax: Any, sweep: xr.Dataset, name: str, state: str) -> list[Any]:
    identity, known = words.identities(sweep)
    moving = sweep["kind"].isin([Kind.CYCLE, Kind.TORUS, Kind.CHAOS]) & ~sweep["face_only"]
    shown = np.unique(identity.where(moving, -1).values)
    colours, values, entries = palette.colours(shown[shown >= 0]), sweep[name].values, []
    extent = sweep[["state_min", "state_max"]].sel(state=state).compute()
    for category, colour in colours.items():
        low, high = extent.where(moving & (identity == category)).max("attractor").to_dataarray().values
        alone = np.convolve(np.isfinite(low), [1, 0, 1])[1:-1] == 0
        ax.fill_between(values, low, high, color=colour, alpha=0.3, linewidth=0)
        ax.vlines(values[alone], low[alone], high[alone], color=colour, alpha=0.5, linewidth=2)
        ax.plot(values, low, values, high, color=marks.ink(colour), linewidth=1.2)
        entries.append((Patch(facecolor=(colour, 0.3), edgecolor=marks.ink(colour)), f"range of {known[category]}"))
    return entries[:LEGEND_ENTRIES]


def _bifurcations(canvas: Canvas, ax: Any, branches: xr.Dataset, state: str) -> list[Any]:
    kinds, criticality = marks.named(branches["bifurcation_kind"]), marks.named(branches["criticality"])
    value, level = branches["bifurcation_value"].values, branches["bifurcation_state"].sel(state=state).values
    entries: list[Any] = []
    for i, kind in enumerate(kinds):
        short, shape, colour, text = _POINTS[kind]
        short += str((kinds[: i + 1] == kind).sum()) if (kinds == kind).sum() > 1 else ""
        text += f", {criticality[i]}" if kind == "hopf" else ""
        place = [value[i : i + 1], level[i : i + 1]]
        entries.append((marks.points(ax, place, shape, colour, 5.5), f"{short} at {value[i]:.6g}: {text}"))
        if i < LEGEND_ENTRIES and (level[i] > 0 or ax.get_yscale() == "linear"):
            marks.tag(canvas, ax, place, [short])
    if (more := len(entries) - LEGEND_ENTRIES) > 0:
        entries[LEGEND_ENTRIES:] = [(Patch(visible=False), f"and {more} more")]
    return entries


def _limit(ax: Any, branches: xr.Dataset, sweep: xr.Dataset | None, state: str) -> None:
    """Let a branch that runs off to infinity leave the panel, so that it does not flatten the others."""
    value, level = branches["value"].values, branches["equilibrium"].sel(state=state).values
    steps = np.abs(np.diff(value)) * (np.diff(branches["branch"].values) == 0)
    if not steps.any():
        return
    usual = np.quantile((level[1:] + level[:-1]) / 2, [0.03, 0.97], weights=steps, method="inverted_cdf")
    ranges: Any = (
        [] if sweep is None else sweep[["state_min", "state_max"]].sel(state=state).to_dataarray().values.ravel()
    )
    kept = np.concatenate([usual, branches["bifurcation_state"].sel(state=state).values, ranges])
    low, high = np.nanmin(kept), np.nanmax(kept)
    span = high - low
    if 0 < 4 * span < np.ptp(level):
        bottom, top = max(min(level.min(), low), low - span / 2), min(max(level.max(), high), high + span / 2)
        ax.set_ylim(bottom - 0.05 * (top - bottom), top + 0.05 * (top - bottom))
