"""The orbit diagram: the local maxima of a state on every attractor, against a parameter."""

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
from basinscope.plot.canvas import LEGEND_ENTRIES, Canvas, Target, plain
from basinscope.plot.cells import add_swatches, census, number, scale_axis
from basinscope.sweeps.layout import parameter_dims

_ACROSS = 400  # the width of the axes, in points: a dot is about as wide as one parameter value's share of it
_EQUILIBRIUM, _CYCLE = "unstable equilibrium", "unstable cycle, its maximum"
_UNSTABLE: dict[str, dict[str, Any]] = {
    _EQUILIBRIUM: {"color": "#666666", "linewidth": 0.8, "linestyle": (0, (4, 2.5))},
    _CYCLE: {"color": "#111111", "linewidth": 1.0, "linestyle": (0, (1, 1.5))},
}


def orbit_diagram(
    peaks: xr.Dataset,
    *,
    branches: xr.Dataset | list[xr.Dataset] | None = None,
    x: str | None = None,
    log: bool = False,
    select: slices.Selection = None,
    ax: Any = None,
    path: Target = None,
) -> Figure:
    """Draw a dot for each local maximum against a parameter, with a colour for each attractor.

    Args:
        peaks: What `peaks` gave.
        branches: What `bifurcations` or `cycles` gave for the same parameter, or a list of both. Their unstable parts
            are drawn behind the dots.
        log: Whether the state gets a logarithmic scale.
        x, select, ax, path: As for `fractions`.
    """
    slices.require(peaks, "peak", "peaks", ["attractor", "state"])
    ds = slices.choose(peaks, parameter_dims(peaks), select)
    if not (dims := parameter_dims(ds)):
        raise InputError("An orbit diagram is drawn against a parameter, and none varies here. Sweep one.")
    (dim,) = slices.pick(sorted(dims, key=lambda dim: ds.sizes[dim] == 1), [x])
    ds, notes = slices.narrow(ds, dims, [dim])
    behind = [] if branches is None else list(branches) if isinstance(branches, list | tuple) else [branches]
    state, values = ds.attrs["peak_state"], ds[dim].values
    lines = [line for found in behind for line in _unstable(ds, found, dim, state)]

    canvas = Canvas(ax, path, width=6.6, height=4.4)
    ax = canvas.ax
    scale_axis(ax, "x", values, slices.label(ds, dim))
    ax.set_ylabel(plain(state if ds.attrs.get("discrete") else f"local maxima of {state}"))
    if log:
        ax.set_yscale("log", nonpositive="mask")
    _dots(canvas, ds, dim)
    if (blank := int(((ds["kind"] != Kind.NONE) & (ds["peak_count"] == 0)).sum())) > 0:
        notes.append(f"attractors without maxima to draw: {blank}")
    _mark_gaps(canvas, ds, dim)
    for text, line in lines:
        if text == _CYCLE:
            ax.update_datalim(np.column_stack(line)[(values[0] <= line[0]) & (line[0] <= values[-1])])
    ax.margins(x=0.01)
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}  # an equilibrium far away must not flatten the dots
    for text, style in _UNSTABLE.items():
        drawn = [ax.plot(*line, zorder=1, **style) for name, line in lines if name == text]
        if drawn:
            canvas.entries.append((Line2D([], [], **style), text))
    ax.set(**limits)
    return canvas.finish(f"Orbit diagram of {words.model_name(ds)}", words.conditions(ds) + notes, "attractor")


def _dots(canvas: Canvas, ds: xr.Dataset, dim: str) -> None:
    identity, known = words.identities(ds)
    peak = ds["peak"].transpose(dim, "attractor", ...).values
    across, owner, crowded = np.broadcast_arrays(
        ds[dim].values[:, None, None],
        identity.values[..., None],
        ds["kind"].transpose(dim, ...).isin([Kind.TORUS, Kind.CHAOS]).values[..., None],
        peak,
    )[:3]
    counts = census(identity.values[(identity.values >= 0) & np.isfinite(peak[..., 0])])
    colours, size = palette.colours(counts), float(np.clip(_ACROSS / ds.sizes[dim], 0.5, 3))
    for category in sorted(counts, key=lambda c: -counts[c]):  # the rare ones on top
        own = (owner == category) & np.isfinite(peak)
        # Finer dots where they come by the hundred, so that their density shows.
        for chosen, width, alpha in ((own & crowded, 0.9 * size, 0.55), (own & ~crowded, max(1.1 * size, 1.3), 1.0)):
            style = {"color": marks.ink(colours[category]), "markeredgewidth": 0, "alpha": alpha, "rasterized": True}
            canvas.ax.plot(across[chosen], peak[chosen], "o", markersize=width, **style)
        if palette.needs_numbers(colours) and sum(n > counts[category] for n in counts.values()) < LEGEND_ENTRIES:
            middle = own.sum() // 2
            number(canvas.ax, across[own][middle], peak[own][middle], category)
    add_swatches(canvas, {c: known[c] for c in counts}, {c: marks.ink(colours[c]) for c in counts}, counts)


def _mark_gaps(canvas: Canvas, ds: xr.Dataset, dim: str) -> None:
    """Shade the values at which no attractor is known, by what became of most starts there."""
    lost = ds[list(words.LOST.values())].to_dataarray().fillna(0).values
    empty = (ds["kind"] == Kind.NONE).all("attractor").values & lost.any(axis=0)
    for i, code in enumerate(words.LOST):
        if (gaps := empty & (lost.argmax(axis=0) == i)).any():
            style: dict[str, Any] = {"color": palette.GREYS[code], "linewidth": max(_ACROSS / len(gaps), 0.5)}
            canvas.ax.vlines(ds[dim].values[gaps], 0, 0.025, transform=canvas.ax.get_xaxis_transform(), **style)
            canvas.entries.append((Patch(color=palette.GREYS[code]), f"no attractor: {words.spoken(code.name)}"))


def _unstable(ds: xr.Dataset, branches: xr.Dataset, dim: str, state: str) -> list[tuple[str, list[np.ndarray]]]:
    """The unstable parts of branches as lines, each with its name in the legend."""
    slices.require(branches, "branch", "bifurcations or cycles", ["point", "state"])
    if branches.attrs["parameter"] != dim:
        raise InputError(f"The branches run along {branches.attrs['parameter']!r}, but the diagram along {dim!r}.")
    slices.require_alike(ds, branches, "branches")
    of_cycles = "state_max" in branches
    level = slices.level(branches, "state_max" if of_cycles else "equilibrium", state).values
    branch, stable = branches["branch"].values, branches["stable"].values
    chosen = (branch[1:] == branch[:-1]) & ~(stable[1:] | stable[:-1])
    line = marks.segments(chosen, branches["value"].values, level)
    return [(_CYCLE if of_cycles else _EQUILIBRIUM, line)] if chosen.any() else []
