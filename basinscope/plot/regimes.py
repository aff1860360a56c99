"""The atlas: which attractors exist at each parameter point, with bifurcation curves over it."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from basinscope import palette, slices, words
from basinscope.analysis.categories import Code
from basinscope.models.errors import InputError
from basinscope.plot import marks
from basinscope.plot.canvas import INK, Canvas, Target, plain
from basinscope.plot.cells import HALO, add_swatches, census
from basinscope.plot.scatter import Places, SetDots, places_on
from basinscope.plot.starts import basins
from basinscope.sweeps.layout import legend, parameter_dims

DOUBTFUL = 0.05  # the share of starts without a verdict above which a cell is hatched

_FAINT_HALO = [patheffects.withStroke(linewidth=1.5, foreground="white", alpha=0.45)]
_DASHES, _DASH_DOTS = (0, (4, 1.6)), (0, (5, 1.3, 1, 1.3))
_CURVES = {
    "hopf": (INK, "-", "Hopf"),
    "subcritical hopf": (palette.SUBCRITICAL, "-", "Hopf, subcritical"),
    "fold": (INK, _DASHES, "fold"),
    "branch": (INK, _DASH_DOTS, "branch point"),
    "cycle fold": (marks.CYCLE_INK, _DASHES, "fold of cycles"),
    "period doubling": (marks.CYCLE_INK, (0, (1.8, 1.2)), "period doubling"),
    "torus": (marks.CYCLE_INK, (0, (5, 1.2, 1, 1.2, 1, 1.2)), "torus"),
    "cycle branch": (marks.CYCLE_INK, _DASH_DOTS, "branch point of cycles"),
    "infinite period": (marks.CYCLE_INK, "-", "infinite period"),
}
_SPECIAL = {
    "cusp": ("CP", "^", "cusp"),
    "bogdanov takens": ("BT", "s", "Bogdanov-Takens"),
    "generalised hopf": ("GH", "D", "generalised Hopf"),
}


def atlas(
    ds: xr.Dataset,
    *,
    curves: xr.Dataset | None = None,
    x: str | None = None,
    y: str | None = None,
    select: slices.Selection = None,
    ax: Any = None,
    path: Target = None,
) -> Figure:
    """Colour each parameter point by its set of attractors. Many listed sets are dots over two of their parameters.

    Under a forcing that ends, with one start or starts on attractors, it shows who tips instead, as `basins` does.

    Args:
        ds: A sweep's dataset. The result of `equilibria` gives a map of the stable equilibria, and that of
            `bifurcation_curves` the curves alone.
        curves: What `bifurcation_curves` gave for the two parameters drawn, to lay over the colours.
        x, y, select, ax, path: As for `basins`.
    """
    if curves is None and isinstance(ds, xr.Dataset) and "curve" in ds:
        return _curves_alone(ds, x, y, ax, path)
    swept = not (isinstance(ds, xr.Dataset) and "exists" in ds)
    slices.require(ds, "regime" if swept else "exists", "sweep", [] if swept else ["equilibrium"])
    if swept and curves is None and parameter_dims(ds) and slices.shows_who_tips(ds):
        return basins(ds, x=x, y=y, select=select, ax=ax, path=path)
    ds = slices.choose(ds, parameter_dims(ds), select)
    if not parameter_dims(ds):
        raise InputError("An atlas is drawn over parameters, and none varies here. Sweep one, or draw a basin map.")
    if curves is not None:
        slices.require(curves, "curve", "bifurcation_curves", ["point", "parameter"])
    ds, drawn, notes = slices.over_parameters(ds, (x, y), [] if curves is None else curves["parameter"].values.tolist())
    if curves is not None:
        if set(drawn) != set(named := curves["parameter"].values.tolist()):
            raise InputError(
                f"The curves run over {' and '.join(named)}, but the atlas over {' and '.join(drawn)}. "
                "Compute both over the same two parameters."
            )
        if others := [name for name in slices.varied(ds) if name not in drawn]:
            raise InputError(
                f"The sets differ in {others[0]!r} too, and curves hold at one value of it. Leave them out."
            )
        slices.require_alike(ds, curves, "curves")

    canvas = Canvas(ax, path, height=4.6 if len(drawn) == 2 else 2)
    cells = places_on(canvas.ax, ds, drawn)
    categories, names = _regimes(ds, cells) if swept else _stable_sets(ds, cells)
    colours = palette.colours(names, palette.REGIMES)
    cells.paint(categories, colours)
    counts = census(categories)
    if isinstance(cells, SetDots):
        names = {c: f"{name}\n{words.share_of(counts[c], categories.size)}" for c, name in names.items()}
    add_swatches(canvas, names, colours, counts)
    if swept:
        doubt = cells.grid(ds["fraction_unresolved"] + ds["fraction_failed"])
        cells.hatch(canvas, (doubt > DOUBTFUL) & (categories >= 0), f"over {DOUBTFUL:.0%} unresolved or failed")
    if curves is not None:
        canvas.ax.set(xlim=canvas.ax.get_xlim(), ylim=canvas.ax.get_ylim())  # which the curves must not widen
        _draw_curves(canvas, curves, drawn)
    title, heading = ("Regimes", "attractors") if swept else ("Equilibria", "stable equilibria")
    heading += ", share of the sets (95% interval)" * isinstance(cells, SetDots)
    return canvas.finish(f"{title} of {words.model_name(ds)}", words.conditions(ds) + notes, heading)


def _regimes(ds: xr.Dataset, cells: Places) -> tuple[np.ndarray, dict[int, str]]:
    """Each cell's regime, and the regimes' words. One without an attractor takes its negative code, and so a grey."""
    regime, known = cells.grid(ds["regime"]), legend(ds["regime"])
    codes = {words.spoken(code.name): int(code) for code in Code}
    shown, cell = np.unique(regime, return_inverse=True)
    texts = [known.get(int(value), words.spoken(Code.NOT_COMPUTED.name)) for value in shown]
    categories = [codes.get(text, int(value)) for text, value in zip(texts, shown)]
    return np.array(categories)[cell].reshape(regime.shape), dict(zip(categories, texts))


def _stable_sets(ds: xr.Dataset, cells: Places) -> tuple[np.ndarray, dict[int, str]]:
    shape = cells.grid(ds["n_stable"]).shape
    each = [cells.grid(ds["stable"].isel(equilibrium=slot)).ravel() for slot in range(ds.sizes["equilibrium"])]
    stable = np.reshape(each, (-1, math.prod(shape))).astype(bool).T
    sets, cell = np.unique(stable, axis=0, return_inverse=True)
    some = sets.any(axis=1)
    categories = np.where(some, some.cumsum() - 1, Code.UNRESOLVED)  # for its grey
    names = {int(c): " + ".join(ds["label"].values[chosen]) or "none" for c, chosen in zip(categories, sets)}
    return categories[cell].reshape(shape), names


def _curves_alone(curves: xr.Dataset, x: str | None, y: str | None, ax: Any, path: Target) -> Figure:
    drawn = slices.pick(curves["parameter"].values.tolist(), (x, y), "parameter")
    canvas = Canvas(ax, path, height=4.6)
    for which, name in zip("xy", drawn):
        canvas.ax.set(**{f"{which}label": plain(name), f"{which}lim": curves.attrs["ranges"][name]})
    _draw_curves(canvas, curves, drawn)
    notes = words.conditions(curves) + ([] if curves["curve"].size else ["none found"])
    return canvas.finish(f"Bifurcations of {words.model_name(curves)}", notes)


def _draw_curves(canvas: Canvas, curves: xr.Dataset, drawn: list[str]) -> None:
    ax, kinds = canvas.ax, words.stretches(curves)
    across, up = (curves["value"].sel(parameter=name).values for name in drawn)
    curve, acts = curves["curve"].values, curves["changes_stability"].values
    joined, bold = curve[1:] == curve[:-1], acts[1:] | acts[:-1]
    for kind, (colour, dashes, text) in _CURVES.items():
        if not (own := joined & (kinds == kind)).any():
            continue
        style: dict[str, Any] = {"color": colour, "linestyle": dashes, "linewidth": 1.4}
        ax.plot(*marks.segments(own & ~bold, across, up), **style | {"linewidth": 0.55}, path_effects=_FAINT_HALO)
        ax.plot(*marks.segments(own & bold, across, up), **style, path_effects=HALO)
        canvas.entries.append((Line2D([], [], **style), text))
    if (joined & ~bold).any():
        canvas.entries.append((Line2D([], [], color=INK, linewidth=0.55), "thin: unstable on both sides"))
    special = marks.named(curves["special_kind"])
    places = curves["special_value"].sel(parameter=drawn).transpose("special", "parameter").values
    places_shown = marks.inside(ax, *places.T)
    for kind, (short, shape, text) in _SPECIAL.items():
        if len(chosen := places[(special == kind) & places_shown]):
            canvas.entries.append((marks.points(ax, chosen.T, shape, "white"), f"{short}: {text}"))
            marks.tag(canvas, ax, chosen.T, [short] * len(chosen))
    if (stops := marks.loose_ends(curve, curves["curve_end"])).size:
        canvas.entries.append((marks.crosses(ax, [across[stops], up[stops]]), "not followed further"))
