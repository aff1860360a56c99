"""What parts the basins: the phase plane of two states, and the edge state of more."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.interpolate import RegularGridInterpolator

from basinscope import palette, slices, words
from basinscope.models.errors import InputError
from basinscope.plot import marks
from basinscope.plot.canvas import INK, Canvas, Target, plain
from basinscope.plot.cells import HALO, Cells, add_swatches, census
from basinscope.plot.orbits import mark_equilibria
from basinscope.plot.starts import outcomes

_TURN = 2 * np.pi
_WASH = 0.5  # the share of white in a basin's colour, so that lines show on it
_RIM = 0.01  # of the axes: a map of populations usually stops just short of the equilibria on its faces
_FLOW: dict[str, Any] = {"color": "#555555", "linewidth": 0.45}
_NULLCLINES = ((0, (5, 2)), (0, (1, 1.4)))
_OUTLINE = [patheffects.withStroke(linewidth=3.6, foreground="white")]


def phase_plane(
    plane: xr.Dataset, *, x: str | None = None, y: str | None = None, ax: Any = None, path: Target = None
) -> Figure:
    """Draw the flow, nullclines, equilibria, cycles and the saddles' stable manifolds over a basin map.

    Args:
        plane: What `phase_plane` gave.
        x, y: The state to draw along each side. By default the first goes across.
        ax, path: As for `basins`.
    """
    slices.require(plane, "stable_manifold", "phase_plane", ["attractor", "state"])
    drawn = slices.pick(plane["state"].values.tolist(), (x, y), "state")
    dims = [f"initial_{state}" for state in drawn]
    plane, notes = slices.narrow(plane, dims, dims)
    canvas = Canvas(ax, path, height=4.9)
    ax, cells = canvas.ax, Cells(canvas.ax, plane, dict(zip(dims, drawn)))
    reached, names = outcomes(plane)
    categories, colours = cells.grid(reached), palette.colours(names)
    washed = {c: _washed(colour, 0.3 if c < 0 else 1 - _WASH) for c, colour in colours.items()}
    cells.paint(categories, washed)
    add_swatches(canvas, names, washed, census(categories))
    _streamlines(canvas, plane, drawn)
    window, turns = np.array([ax.get_xlim(), ax.get_ylim()]), np.isin(drawn, plane.attrs["model"]["angles"])

    def line(states: xr.DataArray, text: str, angles: np.ndarray = turns, **style: Any) -> None:
        across, up = _around(states.sel(state=drawn).values, angles, window).T
        if marks.inside(ax, across, up).any():
            canvas.entries.append((ax.plot(across, up, **style)[0], text))

    for state, dashes in zip(drawn, _NULLCLINES):
        style = {"color": INK, "linewidth": 1.2, "linestyle": dashes}
        line(plane[f"nullcline_{state}"], f"nullcline {state}' = 0", np.zeros(2, bool), **style)
    line(plane["stable_manifold"], "stable manifold of a saddle", color=INK, linewidth=1.6, path_effects=HALO)
    identity, known = words.identities(plane)
    for slot, category in enumerate(identity.values):
        if (orbit := plane["attractor_orbit"][slot].dropna("orbit_point")).sizes["orbit_point"] > 1:
            colour = marks.ink(colours.get(category, INK))
            line(orbit, f"the {known[category]}", color=colour, linewidth=2.2, path_effects=_OUTLINE, zorder=3)
    places = plane["equilibrium_state"].sel(state=drawn).values[None] + _shifts(turns, window, plane)[:, None]
    kinds = np.tile(marks.named(plane["equilibrium_kind"]), len(places))
    places = places.reshape(-1, 2)
    shown = (np.abs((ax.transScale + ax.transLimits).transform(places) - 0.5) < 0.5 + _RIM).all(axis=1)
    mark_equilibria(canvas, kinds[shown], places[shown].T)
    for marker in ax.lines:
        marker.set_clip_on(marker.get_marker() == "None")  # an equilibrium on the edge is drawn whole
    ax.set(xlim=window[0], ylim=window[1])
    title = f"Phase plane of {words.model_name(plane)}"
    return canvas.finish(title, words.conditions(plane) + notes, "basin, share of the map")


def edge_state(
    edge: xr.Dataset,
    *,
    states: Sequence[str] | None = None,
    log: bool | Sequence[str] = False,
    ax: Any = None,
    path: Target = None,
) -> Figure:
    """Draw an edge state with the attractors whose basins it parts, projected on two states.

    Args:
        edge: What `edge_state` gave.
        states: Two names. By default the first two.
        log, ax, path: As for `time_series`.
    """
    slices.require(edge, "edge_orbit", "edge_state", ["attractor", "state"])
    drawn, logged = slices.states(edge, states, log, 2)
    if len(drawn) != 2:
        raise InputError(f"An edge state is drawn in two states, not {len(drawn)}.")
    canvas = Canvas(ax, path, height=4.6)
    ax, box = canvas.ax, edge.attrs["model"]["box"]
    turns = np.isin(drawn, edge.attrs["model"]["angles"])
    window = np.array([(box[state][0], box[state][0] + _TURN) for state in drawn])
    for which, state in zip("xy", drawn):
        ax.set(**{f"{which}label": plain(state)})
        if state in logged:
            getattr(ax, f"set_{which}scale")("log", nonpositive="mask")
    hidden = []

    def draw(orbit: xr.DataArray, text: str, shape: str, fill: str, **style: Any) -> None:
        line = orbit.sel(state=drawn).dropna(orbit.dims[0]).values
        if not (line[:, np.isin(drawn, list(logged))] > 0).all(axis=1).any():
            hidden.append(text)
        elif len(line) == 1:
            canvas.entries.append((marks.points(ax, _around(line, turns, window).T, shape, fill, 8), text))
        else:
            canvas.entries.append((ax.plot(*_around(line, turns, window).T, **style)[0], text))

    identity, known = words.identities(edge)
    colours = palette.colours(identity.values[identity.values >= 0])
    for slot in (side for side in edge.attrs["between"] if side >= 0):
        category, orbit = int(identity.sel(attractor=slot)), edge["attractor_orbit"].sel(attractor=slot)
        draw(orbit, f"attractor: {known[category]}", "o", colours[category], color=marks.ink(colours[category]))
    draw(edge["edge_orbit"], f"edge state: {edge['edge_label'].item()}", "X", "white", color=INK, linestyle="--")
    notes = ["beyond it, orbits diverge"] * (min(edge.attrs["between"]) < 0)
    notes += [f"off the logarithmic scale: {text}" for text in hidden]
    return canvas.finish(f"Edge state of {words.model_name(edge)}", words.conditions(edge) + notes)


def _washed(colour: str, strength: float) -> tuple[float, ...]:
    return tuple(1 - strength * (1 - part) for part in to_rgb(colour))


def _streamlines(canvas: Canvas, plane: xr.Dataset, drawn: list[str]) -> None:
    """Draw the flow in the axes' own units, in which a logarithmic scale is even."""
    ax, sides = canvas.ax, [f"mesh_{state}" for state in drawn]
    mesh, rate = (
        [plane[side].values for side in sides],
        plane["rate"].sel(state=drawn).transpose(*sides, "state").values,
    )
    to_axes = ax.transScale + ax.transLimits
    places = to_axes.transform(np.column_stack(mesh)).T
    stretch = np.meshgrid(*(np.gradient(place, values) for place, values in zip(places, mesh)), indexing="ij")
    even = [np.linspace(place[0], place[-1], len(place) // 2) for place in places]
    velocity = RegularGridInterpolator(tuple(places), rate * np.stack(stretch, axis=-1))(tuple(np.meshgrid(*even)))
    ax.streamplot(*even, *velocity.transpose(2, 0, 1), density=0.9, arrowsize=0.65, transform=ax.transAxes, **_FLOW)
    canvas.entries.append((Line2D([], [], marker=">", markersize=3, **_FLOW), "flow"))


def _shifts(turns: np.ndarray, window: np.ndarray, ds: xr.Dataset) -> np.ndarray:
    """Whole turns of the angles, enough to carry a state from anywhere in the model's box to all over the window."""
    reach = np.abs([*window.ravel(), *np.ravel(list(ds.attrs["model"]["box"].values()))]).max()
    laps = np.arange(-(most := min(int(2 * reach / _TURN) + 1, 64)), most + 1) * _TURN
    return np.array(list(itertools.product(*(laps if turn else [0.0] for turn in turns))))


def _around(line: np.ndarray, turns: np.ndarray, window: np.ndarray) -> np.ndarray:
    """A line with its angles in each turn that the window shows, and broken where it passes from one to the next."""
    if not turns.any() or not len(line):
        return line
    wrapped = np.where(turns, window[:, 0] + (line - window[:, 0]) % _TURN, line)
    whole = ~(np.abs(np.diff(wrapped[:, turns], axis=0)) > np.pi).any(axis=1)
    broken = np.column_stack(marks.segments(np.append(whole, False), *wrapped.T))
    laps = (np.arange(0, high - low - 1e-9, _TURN) if turn else [0.0] for turn, (low, high) in zip(turns, window))
    return np.vstack([broken + shift for shift in itertools.product(*laps)])
