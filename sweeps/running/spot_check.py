"""Following a few starts of a store again, where the store does not say enough about the model that made it.

Release 0.1.0 noted only a fingerprint of the field. That misses callbacks, rules for derivatives, large constants
under JAX 0.12, and default starts that follow parameters or totals. A later store notes them all, but its digest holds
for one release of JAX, and cannot cover a callback that pickle cannot read. Where a model has what the notes may miss,
the store is taken for its own only if no start that is followed again contradicts it.
"""

import logging
from typing import NamedTuple

import numpy as np
import xarray as xr

from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.attractors.kinds.catalogue import FAMILIES
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.models.errors import InputError
from basinscope.models.system import System, system_of
from basinscope.sweeps.planning.plan import Plan
from basinscope.sweeps.planning.starts import spread
from basinscope.sweeps.store.contents import Contents
from basinscope.sweeps.store.provenance import has_comparable_digest
from basinscope.sweeps.store.store import dataset_in

_log = logging.getLogger("basinscope")
_POINTS = 64
_STARTS = 128  # over all those points
_EXACT_KINDS = (Kind.NODE, Kind.SPIRAL, Kind.CYCLE)  # any run finds the same numbers for these
_TOLERANCE = 1e-3  # of a box side or of the largest exponent: far above the error of either
_EXTREMES = 0.02  # of a cycle's size: the error of its extremes, which are read from its steps


class _End(NamedTuple):
    """An attractor, as far as two runs can be compared by it."""

    kind: int
    low: np.ndarray
    high: np.ndarray
    spectrum: np.ndarray


def is_contradicted(stored: Contents, plan: Plan) -> bool:
    """Whether a store that seems to hold this sweep has results that this model does not give."""
    makeup = system_of(plan.model).makeup
    is_field_known = makeup.plain or (makeup.complete and has_comparable_digest(plan.model, stored.attrs["model"]))
    are_starts_known = "default_initial" in stored.attrs or not plan.default_starts
    if is_field_known and are_starts_known:
        return False
    try:
        agreements = _agreements(dataset_in(stored.files), plan, by_label=not are_starts_known)
    except InputError:  # it is damaged, and will be mended
        agreements = []
    if all(agreements):
        _log.warning(
            "%r cannot prove that this is its model, as after an upgrade of basinscope or JAX. %d of its starts were "
            "followed again, and agree. If the model has changed, use overwrite=True (--overwrite).",
            stored.files.name,
            len(agreements),
        )
    return not all(agreements)


def _agreements(ds: xr.Dataset, plan: Plan, by_label: bool) -> list[bool]:
    """For each of a few starts that reach an attractor both now and in the store, whether the two agree.

    On a fractal boundary, rounding picks the attractor. So unless `by_label`, any attractor of the point will do.
    """
    points = spread(plan.grid.shape, _POINTS)
    starts = plan.starts.spread(_STARTS // len(points))
    thetas = plan.grid.thetas(points)
    states = plan.starts.placed(plan.starts.at(starts), thetas)
    engine = Engine(plan.model, plan.settings)
    labels = engine.label(thetas, np.repeat(np.arange(len(points)), len(starts)), states)
    agreements = []
    for row, (point, slots) in enumerate(zip(points, labels.basin.reshape(len(points), -1))):
        there = ds.isel(_position(plan.grid.dims, plan.grid.shape, point))
        stored_ends = _stored_ends(there)
        found_ends = _found_ends(labels.attractors.take(labels.attractors.point == row))
        for start, slot in zip(starts, slots):
            stored_slot = int(there["basin"].isel(_position(plan.starts.dims, plan.starts.shape, start)))
            if slot < 0 or stored_slot not in stored_ends:
                continue
            candidates = [stored_ends[stored_slot]] if by_label else list(stored_ends.values())
            agreements.append(any(_agree(engine.system, found_ends[slot], end) for end in candidates))
    return agreements


def _position(dims: tuple[str, ...], shape: tuple[int, ...], flat: int) -> dict[str, int]:
    return dict(zip(dims, map(int, np.unravel_index(flat, shape)))) if shape else {}


def _stored_ends(point: xr.Dataset) -> dict[int, _End]:
    columns = (point[name].values for name in ("kind", "state_min", "state_max", "lyapunov_spectrum"))
    return {
        slot: _End(kind=kind, low=low, high=high, spectrum=spectrum)
        for slot, (kind, low, high, spectrum) in enumerate(zip(*columns))
        if kind != Kind.NONE
    }


def _found_ends(table: Attractors) -> list[_End]:
    rows = zip(table.kind, table.min, table.max, table.spectrum)
    return [_End(kind=kind, low=low, high=high, spectrum=spectrum) for kind, low, high, spectrum in rows]


def _agree(system: System, found: _End, stored: _End) -> bool:
    if found.kind in FAMILIES or stored.kind in FAMILIES:  # their numbers depend on the starts
        return True
    margin = _TOLERANCE * system.width
    if found.kind not in _EXACT_KINDS or stored.kind not in _EXACT_KINDS:
        overlaps = (found.low <= stored.high + margin) & (stored.low <= found.high + margin)
        return bool((overlaps | system.angle).all())
    margin = margin + _EXTREMES * (found.high - found.low)
    gaps = np.abs(system.difference(np.array([found.low, found.high]), np.array([stored.low, stored.high])))
    if (gaps > margin).any():
        return False
    if Kind.CYCLE in (found.kind, stored.kind):
        return True
    allowed = _TOLERANCE * np.nan_to_num(np.abs(found.spectrum), posinf=0).max()
    with np.errstate(invalid="ignore"):
        return not (np.abs(found.spectrum - stored.spectrum) > allowed).any()
