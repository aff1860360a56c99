"""Figures of noisy paths: passage times, the shares of time in each basin, and densities."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colors, ticker
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from basinscope import palette, slices, words
from basinscope.analysis.categories import Code
from basinscope.analysis.intervals import wilson
from basinscope.models.errors import InputError
from basinscope.plot.canvas import INK, Canvas, Target, plain
from basinscope.plot.cells import Cells, add_swatches, scale_axis

_BLUE = palette.COLOURS[0]
_SHADES = "Blues"
_MOST_STEPS = 2048  # of a curve of survival
_WIDE = 20  # the ratio of means, above which they get a logarithmic scale
_GAMMA = 0.5  # of the colour scale, so that the ways between attractors show
_PEAKS = 0.995  # the quantile of the densities at which the colour scale ends


def first_passage(
    found: xr.Dataset, *, x: str | None = None, select: slices.Selection = None, ax: Any = None, path: Target = None
) -> Figure:
    """Draw the mean passage time along a parameter; or at one point, the share of paths that are still on their way.

    Args:
        found: What `first_passage` gave. Over two parameters, use `chart` with "mean_time".
        x, select, ax, path: As for `basins`.
    """
    slices.require(found, "passage_time", "first_passage", ["path"])
    ds, drawn, notes = slices.along_one_axis(found, x, select)
    canvas = Canvas(ax, path, height=3.8)
    (_means if drawn else _survival)(canvas, ds, *drawn)
    notes.append(f"{ds.sizes['path']:,} paths")
    return canvas.finish(f"Time until {words.greek(ds.attrs['until'])} in {words.model_name(ds)}", notes)


def _survival(canvas: Canvas, ds: xr.Dataset) -> None:
    total = ds.sizes["path"]
    times = np.sort(ds["passage_time"].dropna("path").values)
    last = times[-1] if len(times) == total else float(ds["horizon"])
    arrived = np.unique(np.r_[np.linspace(0, len(times), _MOST_STEPS).astype(int), np.arange(len(times))[-256:]])
    across = np.r_[0, times][arrived]
    waiting = total - np.r_[arrived, len(times)]
    ax = canvas.ax
    (line,) = ax.step(np.r_[across, last], waiting / total, where="post", color=_BLUE, linewidth=1.8)
    band = ax.fill_between(
        np.r_[across, last], *wilson(waiting, total), step="post", color=_BLUE, alpha=0.2, linewidth=0
    )
    canvas.entries += [(line, "not yet arrived"), (band, "95% interval")]
    if np.isfinite(mean := float(ds["mean_time"])):
        text = words.with_interval(*(float(ds[f"mean_time{end}"]) for end in ("", "_low", "_high")))
        canvas.entries.append((ax.axvline(mean, color=INK, linewidth=1, linestyle="--"), f"mean {text}"))
    ax.set(xlabel="time", ylabel="share of paths", yscale="log", ylim=(0.5 / total, 1.2), xmargin=0)


def _means(canvas: Canvas, ds: xr.Dataset, dim: str) -> None:
    ax = canvas.ax
    across = ds[dim].values
    mean, low, high = (ds[f"mean_time{end}"].values for end in ("", "_low", "_high"))
    scale_axis(ax, "x", across, slices.label(ds, dim))
    style: dict[str, Any] = {"color": _BLUE, "linestyle": "none" if dim == slices.SETS else "-"}
    is_whole = np.isfinite(high)
    ax.plot(across, mean, linewidth=1.6, **style)
    ax.vlines(across[is_whole], low[is_whole], high[is_whole], color=INK, linewidth=0.9, zorder=3)
    shown = {
        "mean, with its 95% interval": (np.where(is_whole, mean, np.nan), "o", _BLUE),
        "extrapolated: not all arrived": (np.where(is_whole, np.nan, mean), "o", "white"),
        "at least": (np.where(is_whole | (low == 0), np.nan, low), "^", INK),
    }
    for text, (values, shape, fill) in shown.items():
        if np.isfinite(values).any():
            (dots,) = ax.plot(across, values, shape, color=_BLUE, markerfacecolor=fill, markersize=4.5)
            canvas.entries.append((dots, text))
    known = np.r_[mean[mean > 0], low[low > 0]]
    ax.set(ylabel="mean time", yscale="log" if len(known) and known.max() > _WIDE * known.min() else "linear")


def occupancy(
    found: xr.Dataset, *, x: str | None = None, select: slices.Selection = None, ax: Any = None, path: Target = None
) -> Figure:
    """Draw the share of time in each basin as stacked bars, and over them the chance that a population dies out.

    Args:
        found: What `occupancy` gave. Over two parameters, use `chart` with "any_extinction_chance", say.
        x, select, ax, path: As for `basins`.
    """
    slices.require(found, "share", "occupancy", ["attractor"])
    ds, drawn, notes = slices.along_one_axis(found, x, select)
    canvas = Canvas(ax, path, width=5.2 if drawn else 2.6, height=3.8)
    ax = canvas.ax
    cells = Cells(ax, ds, {dim: slices.label(ds, dim) for dim in drawn})
    names, shares = _shares_by_identity(ds)
    colours = palette.colours(shares)
    bottom = np.zeros(len(cells.centres[0]))
    for category, share in shares.items():
        edges = cells.edges[0]
        ax.bar(edges[:-1], share, np.diff(edges), bottom, align="edge", color=colours[category], antialiased=False)
        bottom += share
    add_swatches(canvas, names, colours, {category: share.sum() for category, share in shares.items()})
    if "any_extinction_chance" in ds:
        chance, *ends = (np.ravel(ds[f"any_extinction_chance{end}"]) for end in ("", "_low", "_high"))
        style: dict[str, Any] = {"color": INK, "marker": "o", "markerfacecolor": "white", "markersize": 4.5}
        ax.vlines(cells.centres[0], *ends, color=INK, linewidth=0.9)
        ax.plot(cells.centres[0], chance, clip_on=False, zorder=4, **style)
        canvas.entries.append((Line2D([], [], **style), f"chance of an extinction by t = {ds.attrs['duration']:g}"))
    ax.set(ylabel="share of time", yticks=np.linspace(0, 1, 6))
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    return canvas.finish(f"Time in each basin of {words.model_name(ds)}", notes + _on_the_time(ds))


def _shares_by_identity(ds: xr.Dataset) -> tuple[dict[int, str], dict[int, np.ndarray]]:
    """An identity is named as it is at the first point that has it."""
    identity, label, share = (
        ds[name].transpose(..., "attractor").values.reshape(-1, ds.sizes["attractor"])
        for name in ("identity", "label", "share")
    )
    shares = {int(i): np.where(identity == i, share, 0).sum(axis=1) for i in np.unique(identity[identity >= 0])}
    names = {i: str(label[identity == i][0]) for i in shares}
    names |= {i: f"{names[i]} at first" for i in shares if len(set(label[identity == i])) > 1}
    for code, variable in words.LOST.items():
        if ds[variable].any():
            shares[code] = np.ravel(ds[variable])
            names[code] = words.spoken(Code(code).name)
    return names, shares


def density(
    found: xr.Dataset,
    *,
    state: str | None = None,
    x: str | None = None,
    select: slices.Selection = None,
    ax: Any = None,
    path: Target = None,
) -> Figure:
    """Draw the stationary density: of one state along a parameter; or at one point, of one state or of the plane.

    Args:
        found: What `occupancy` gave.
        state: By default the first; or at one parameter point, the two of `plane`.
        x, select, ax, path: As for `basins`.
    """
    slices.require(found, "density", "occupancy", ["state", "bin"])
    ds, drawn, notes = slices.along_one_axis(found, x, select)
    states = ds["state"].values.tolist()
    own = ds.sel(state=slices.resolve(state, states, "state") if state else states[0])
    canvas = Canvas(ax, path, width=5.6, height=4.2)
    if drawn:
        _density_along(canvas, own, *drawn)
    elif state is None and "joint_density" in ds:
        _joint_density(canvas, ds)
    else:
        canvas.ax.stairs(own["density"].values, _borders(own["level"].values), fill=True, color=_BLUE, alpha=0.55)
        for mean in own["attractor_mean"].dropna("attractor").values:
            canvas.ax.axvline(mean, color=INK, linewidth=1, linestyle="--")
        canvas.entries += [(Patch(color=_BLUE, alpha=0.55, linewidth=0), "paths")]
        canvas.entries += [(Line2D([], [], color=INK, linewidth=1, linestyle="--"), "mean of an attractor")]
        canvas.ax.set(xlabel=plain(own["state"].item()), ylabel="density")
    return canvas.finish(f"Density of {words.model_name(ds)} under noise", notes + _on_the_time(ds))


def _density_along(canvas: Canvas, ds: xr.Dataset, dim: str) -> None:
    """Each column is scaled to its own peak, or a narrow one would leave all others pale."""
    ax = canvas.ax
    edges = Cells(ax, ds, {dim: slices.label(ds, dim)}, strip=False).edges[0]
    levels, values = (ds[name].transpose(dim, "bin").values for name in ("level", "density"))
    for i, (level, own) in enumerate(zip(levels, values)):
        relative = own[:, None] / (own.max() or 1)
        mesh = ax.pcolormesh(edges[i : i + 2], _borders(level), relative, cmap=_SHADES, vmin=0, vmax=1, rasterized=True)
    ax.set(
        ylabel=plain(ds["state"].item()),
        ylim=(_borders(levels.T).min(), _borders(levels.T).max()),
        facecolor=mesh.cmap(0.0),
    )
    canvas.figure.colorbar(mesh, ax=ax, label="density, as a share of its peak")


def _joint_density(canvas: Canvas, ds: xr.Dataset) -> None:
    ax = canvas.ax
    sides = ds["side"].values.tolist()
    if not set(sides) <= set(ds["state"].values):
        raise InputError(f"The joint density needs the states {' and '.join(sides)}. Keep both, or name one state.")
    values = ds["joint_density"].transpose("column", "row").values
    borders = [_borders(ds["level"].sel(state=side).values) for side in sides]
    scale = colors.PowerNorm(_GAMMA, vmin=0, vmax=np.quantile(values, _PEAKS) or None)
    mesh = ax.pcolormesh(*borders, values, cmap=_SHADES, norm=scale, rasterized=True)
    means = ds["attractor_mean"].sel(state=sides).transpose("state", "attractor").values
    (dots,) = ax.plot(*means, "X", color=palette.COLOURS[5], markeredgecolor="white", markersize=8, clip_on=False)
    canvas.entries.append((dots, "mean of an attractor"))
    canvas.legend_below = True
    ax.set(xlabel=plain(sides[0]), ylabel=plain(sides[1]), facecolor=mesh.cmap(0.0))
    canvas.figure.colorbar(mesh, ax=ax, label="density", extend="max")


def _borders(middles: np.ndarray) -> np.ndarray:
    """Of even bins, along the first axis."""
    half = (middles[1] - middles[0]) / 2
    return np.concatenate([middles - half, middles[-1:] + half])


def _on_the_time(ds: xr.Dataset) -> list[str]:
    notes = [f"{ds.attrs['paths']:,} paths, from t = {ds.attrs['warm_up']:g} to {ds.attrs['duration']:g}"]
    if drifting := int((~ds["stationary"].astype(bool)).sum()):
        values = ds["stationary"].size
        notes.append(f"not yet stationary at {drifting} of {values} values" if values > 1 else "not yet stationary")
    return notes
