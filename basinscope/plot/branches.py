"""The bifurcation diagram: branches of equilibria and cycles, and the ranges of oscillations, against a parameter."""

from collections.abc import Sequence
from typing import Any, NamedTuple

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
_DASHED: dict[str, Any] = {"linewidth": 1.0, "linestyle": (0, (4, 2.5)), "zorder": 3}
_EQUILIBRIA: dict[str, dict[str, Any]] = {
    "stable": {"color": INK, "linewidth": 1.7, "zorder": 4},
    "unstable": {"color": "#555555", **_DASHED},
}
_CYCLES: dict[str, dict[str, Any]] = {
    "stable cycle, extremes": {"color": marks.CYCLE_INK, "linewidth": 1.7, "zorder": 4},
    "unstable cycle": {"color": marks.CYCLE_INK, **_DASHED},
}
_POINTS = {
    "hopf": ("H", "o", palette.COLOURS[5], "Hopf"),
    "fold": ("LP", "s", palette.COLOURS[6], "fold"),
    "branch": ("BP", "D", "white", "branch point"),
    "cycle fold": ("LPC", "s", palette.COLOURS[4], "fold of cycles"),
    "period doubling": ("PD", "v", palette.COLOURS[2], "period doubling"),
    "torus": ("NS", "p", palette.COLOURS[3], "torus"),
    "cycle branch": ("BPC", "D", palette.COLOURS[4], "branch point of cycles"),
    "infinite period": ("IP", "^", palette.COLOURS[1], "infinite period"),
}


class _Mark(NamedTuple):
    """A bifurcation in one panel."""

    kind: str
    value: float
    levels: list[float]  # the first gets the label
    remark: str = ""


def bifurcation_diagram(
    branches: xr.Dataset,
    *,
    cycles: xr.Dataset | None = None,
    sweep: xr.Dataset | None = None,
    states: Sequence[str] | None = None,
    log: bool | Sequence[str] = False,
    ax: Any = None,
    path: Target = None,
) -> Figure:
    """Draw equilibria and cycles against a parameter, solid where stable and dashed where not, with their bifurcations.

    Args:
        branches: What `bifurcations` gave, or what `cycles` gave to draw the cycles alone.
        cycles: What `cycles` gave for the same parameter. Each cycle is drawn by its minimum and its maximum.
        sweep: A sweep over the same parameter. Its oscillating attractors are shaded from minimum to maximum.
        states: A panel is drawn for each, or for a quantity that `observe` added to every dataset given. By default the
            first four states, or with `ax` the first.
        log: Whether the states get a logarithmic scale, or the names of those that do.
        ax, path: As for `basins`.
    """
    steady, cycles = _datasets(branches, cycles)
    drawn, logged = slices.states(branches, states, log, PANELS if ax is None else 1)
    name, (low, high) = branches.attrs["parameter"], branches.attrs["range"]
    if sweep is not None:
        sweep = _line_of(sweep, branches, name)
    canvas = Canvas(ax, path, height=max(3.8, 0.7 + 1.9 * len(drawn)), rows=len(drawn))
    layers = [(steady, ["equilibrium"], _EQUILIBRIA), (cycles, ["state_max", "state_min"], _CYCLES)]
    for ds, _, styles in layers:
        canvas.entries += [(Line2D([], [], **style), text) for text, style in styles.items() if ds is not None]
    for panel, state in zip(canvas.axes, drawn):
        panel.set(ylabel=plain(state), xlim=(low, high))
        if state in logged:
            panel.set_yscale("log", nonpositive="mask")
        lines = [
            (ds, slices.level(ds, key, state).values, s) for ds, keys, s in layers if ds is not None for key in keys
        ]
        loose = np.hstack([_draw_branches(panel, *line) for line in lines])
        entries = [] if sweep is None else _oscillations(panel, sweep, name, state)
        points = _marks(steady, cycles, state)
        entries += _draw_marks(canvas, panel, points)
        if loose.size:
            entries.append((marks.crosses(panel, loose), "not followed further"))
        if state not in logged:
            _limit(panel, lines, [level for point in points for level in point.levels], sweep, state)
    canvas.entries += entries
    canvas.axes[-1].set_xlabel(plain(name))
    notes = words.conditions(branches if sweep is None else sweep)
    for ds, noun in ((steady, "equilibrium"), (cycles, "cycle")):
        notes += [f"no {noun} found"] if ds is not None and not ds.sizes["point"] else []
    return canvas.finish(f"Bifurcations of {words.model_name(branches)}", notes)


def _datasets(branches: xr.Dataset, cycles: xr.Dataset | None) -> tuple[xr.Dataset | None, xr.Dataset | None]:
    """The equilibria and the cycles to draw."""
    dims = ["point", "state", "bifurcation"]
    slices.require(branches, "branch", "bifurcations", dims)
    if cycles is None:
        return (None, branches) if "multipliers" in branches else (branches, None)
    slices.require(branches, "equilibrium", "bifurcations")
    slices.require(cycles, "multipliers", "cycles", dims)
    if (theirs := cycles.attrs["parameter"]) != (name := branches.attrs["parameter"]):
        raise InputError(f"The diagram runs along {name!r}, but the cycles along {theirs!r}. Follow both along one.")
    slices.require_alike(branches, cycles, "cycles")
    return branches, cycles


def _draw_branches(ax: Any, ds: xr.Dataset, level: np.ndarray, styles: dict[str, dict[str, Any]]) -> np.ndarray:
    """Draw one level of each branch. Returns the places where a branch was given up."""
    value, branch, stable = (ds[key].values for key in ("value", "branch", "stable"))
    solid, dashed = styles.values()
    joined, attracts = branch[1:] == branch[:-1], stable[1:] | stable[:-1]
    for own in (branch == number for number in np.unique(branch)):
        # White gaps keep two dashed branches that coincide from adding up to a solid one.
        line = marks.segments(~(stable[own][1:] | stable[own][:-1]), value[own], level[own])
        ax.plot(*line, gapcolor="white", **dashed)
    ax.plot(*marks.segments(joined & attracts, value, level), **solid)
    return np.array([value, level])[:, marks.loose_ends(branch, ds["branch_end"])]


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


def _extent(sweep: xr.Dataset, state: str) -> xr.Dataset:
    return xr.Dataset({key: slices.level(sweep, key, state) for key in ("state_min", "state_max")}).compute()


def _oscillations(ax: Any, sweep: xr.Dataset, name: str, state: str) -> list[Any]:
    identity, known = words.identities(sweep)
    moving = sweep["kind"].isin([Kind.CYCLE, Kind.TORUS, Kind.CHAOS, Kind.HETEROCLINIC]) & ~sweep["face_only"]
    shown = np.unique(identity.where(moving, -1).values)
    colours, values, entries = palette.colours(shown[shown >= 0]), sweep[name].values, []
    extent = _extent(sweep, state)
    for category, colour in colours.items():
        low, high = extent.where(moving & (identity == category)).max("attractor").to_dataarray().values
        alone = np.convolve(np.isfinite(low), [1, 0, 1])[1:-1] == 0
        ax.fill_between(values, low, high, color=colour, alpha=0.3, linewidth=0)
        ax.vlines(values[alone], low[alone], high[alone], color=colour, alpha=0.5, linewidth=2)
        ax.plot(values, low, values, high, color=marks.ink(colour), linewidth=1.2)
        entries.append((Patch(facecolor=(colour, 0.3), edgecolor=marks.ink(colour)), f"range of {known[category]}"))
    return entries[:LEGEND_ENTRIES]


def _marks(steady: xr.Dataset | None, cycles: xr.Dataset | None, state: str) -> list[_Mark]:
    found = []
    if steady is not None:
        kinds, sides = marks.named(steady["bifurcation_kind"]), marks.named(steady["criticality"])
        places = zip(steady["bifurcation_value"].values, slices.level(steady, "bifurcation_state", state).values)
        for kind, side, (value, level) in zip(kinds, sides, places):
            found.append(_Mark(kind, value, [level], f", {side}" if kind == "hopf" else ""))
    if cycles is not None:
        extremes = np.transpose([slices.level(cycles, key, state).values for key in ("state_max", "state_min")])
        places = zip(cycles["bifurcation_value"].values, extremes[cycles["bifurcation_point"].values])
        for kind, (value, levels) in zip(marks.named(cycles["bifurcation_kind"]), places):
            if kind != "hopf" or steady is None:
                found.append(_Mark(kind, value, list(levels)))
    return found


def _draw_marks(canvas: Canvas, ax: Any, points: list[_Mark]) -> list[Any]:
    kinds = [point.kind for point in points]
    entries: list[Any] = []
    for i, (kind, value, levels, remark) in enumerate(points):
        short, shape, colour, text = _POINTS[kind]
        short += str(kinds[: i + 1].count(kind)) if kinds.count(kind) > 1 else ""
        drawn = marks.points(ax, [[value] * len(levels), levels], shape, colour, 5.5)
        entries.append((drawn, f"{short} at {value:.6g}: {text}{remark}"))
        if i < LEGEND_ENTRIES and (levels[0] > 0 or ax.get_yscale() == "linear"):
            marks.tag(canvas, ax, [[value], levels[:1]], [short])
    if (more := len(entries) - LEGEND_ENTRIES) > 0:
        entries[LEGEND_ENTRIES:] = [(Patch(visible=False), f"and {more} more")]
    return entries


def _limit(ax: Any, lines: list[Any], marked: list[float], sweep: xr.Dataset | None, state: str) -> None:
    """Let a branch that runs off to infinity leave the panel, so that it does not flatten the others."""
    kept: list[Any] = [[level for level in marked if np.isfinite(level)]]
    for ds, level, _ in lines:
        middles = (level[1:] + level[:-1]) / 2
        steps = np.abs(np.diff(ds["value"].values)) * (np.diff(ds["branch"].values) == 0)
        known = np.isfinite(middles)  # a quantity need not be
        if steps[known].any():
            kept.append(np.quantile(middles[known], [0.03, 0.97], weights=steps[known], method="inverted_cdf"))
    if len(kept) == 1:
        return
    if sweep is not None:
        kept.append(_extent(sweep, state).to_dataarray().values.ravel())
    low, high = np.nanmin(np.concatenate(kept)), np.nanmax(np.concatenate(kept))
    span, level = high - low, np.concatenate([level[np.isfinite(level)] for _, level, _ in lines])
    if 0 < 4 * span < np.ptp(level):
        bottom, top = max(min(level.min(), low), low - span / 2), min(max(level.max(), high), high + span / 2)
        ax.set_ylim(bottom - 0.05 * (top - bottom), top + 0.05 * (top - bottom))
