"""Following a few starts of a store again, where the store does not say enough about the model that made it.

Release 0.1.0 noted only a fingerprint of the field. That misses callbacks, rules for derivatives, large constants
under JAX 0.12, and default starts that follow parameters or totals. A later store notes them all, but its digest holds
for one release of JAX, and cannot cover a callback that pickle cannot read. Where a model has what the notes may miss,
the store is taken for its own only if no start that is followed again contradicts it:

1. Spread a few starts over a few of the sweep's points, and label them.
2. Where a start reaches an attractor both now and in the store, compare today's attractor with the stored ones.
3. Equilibria and cycles must have the same extents, and equilibria the same exponents. Others need only overlap.

This cannot prove that the models are the same. It misses a change that is small, or that none of these starts meets.
"""

import logging
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from basinscope.analysis.arrays import State
from basinscope.analysis.attractors.kinds.catalogue import FAMILIES
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.delays.engine import engine_of
from basinscope.models.errors import InputError
from basinscope.models.precision import host_device
from basinscope.models.system import System, system_of
from basinscope.sweeps.planning.plan import Plan
from basinscope.sweeps.planning.starts import spread
from basinscope.sweeps.running.labelling import label_starts
from basinscope.sweeps.store.contents import Contents
from basinscope.sweeps.store.provenance import has_comparable_digest
from basinscope.sweeps.store.store import dataset_in

_log = logging.getLogger("basinscope")
_POINTS = 64
_STARTS = 128  # over all those points
_EXACT_KINDS = (Kind.NODE, Kind.SPIRAL, Kind.CYCLE)  # any run finds the same numbers for these
_TOLERANCE = 1e-3  # of a box side or of the largest exponent: far above the error of either
_EXTREMES = 0.02  # of a cycle's size: the error of its extremes, which are read from its steps


class _Likeness(NamedTuple):
    """An attractor, as far as two runs can be compared by it."""

    kind: int
    low: State
    high: State
    spectrum: Float[np.ndarray, " n"]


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
    if not all(agreements):
        return True
    _log.warning(
        "%r cannot prove that this is its model, as after an upgrade of basinscope or JAX. %d of its starts were "
        "followed again, and agree. If the model has changed, use overwrite=True (--overwrite).",
        stored.files.name,
        len(agreements),
    )
    return False


def _agreements(dataset: xr.Dataset, plan: Plan, by_label: bool) -> list[bool]:
    """For each of a few starts that reach an attractor both now and in the store, whether the two agree.

    On a fractal boundary, rounding picks the attractor. So unless `by_label`, any attractor of the point will do.
    """
    points = spread(plan.grid.shape, _POINTS)
    starts = plan.starts.spread(_STARTS // len(points))
    thetas = plan.grid.thetas(points)
    engine = engine_of(plan.model, plan.settings, host_device())
    labels = label_starts(engine, plan, thetas, plan.starts.at(starts))
    slots = labels.basin.reshape(len(points), len(starts))

    agreements = []
    for row, point in enumerate(points):
        at_point = dataset.isel(_indexers(plan.grid.dims, plan.grid.shape, point))
        stored = _stored_by_slot(at_point)
        found = _found_by_slot(labels.attractors.take(labels.attractors.point == row))
        for start, slot in zip(starts, slots[row]):
            stored_slot = int(at_point["basin"].isel(_indexers(plan.starts.dims, plan.starts.shape, start)))
            if slot < 0 or stored_slot not in stored:
                continue
            candidates = [stored[stored_slot]] if by_label else list(stored.values())
            agreements.append(any(_agree(engine.system, found[slot], candidate) for candidate in candidates))
    return agreements


def _indexers(dims: tuple[str, ...], shape: tuple[int, ...], flat: int) -> dict[str, int]:
    if not shape:
        return {}
    return {dim: int(index) for dim, index in zip(dims, np.unravel_index(flat, shape))}


def _stored_by_slot(at_point: xr.Dataset) -> dict[int, _Likeness]:
    kinds = at_point["kind"].values
    low = at_point["state_min"].values
    high = at_point["state_max"].values
    spectrum = at_point["lyapunov_spectrum"].values
    return {
        slot: _Likeness(kind=kind, low=low[slot], high=high[slot], spectrum=spectrum[slot])
        for slot, kind in enumerate(kinds)
        if kind != Kind.NONE
    }


def _found_by_slot(table: Attractors) -> list[_Likeness]:
    return [
        _Likeness(kind=kind, low=table.min[slot], high=table.max[slot], spectrum=table.spectrum[slot])
        for slot, kind in enumerate(table.kind)
    ]


def _agree(system: System, found: _Likeness, stored: _Likeness) -> bool:
    if found.kind in FAMILIES or stored.kind in FAMILIES:  # their numbers depend on the starts
        return True
    if found.kind not in _EXACT_KINDS or stored.kind not in _EXACT_KINDS:
        return _extents_overlap(system, found, stored)
    if not _extents_agree(system, found, stored):
        return False
    return Kind.CYCLE in (found.kind, stored.kind) or _spectra_agree(found, stored)


def _extents_overlap(system: System, found: _Likeness, stored: _Likeness) -> bool:
    margin = _TOLERANCE * system.width
    overlaps = (found.low <= stored.high + margin) & (stored.low <= found.high + margin)
    return bool((overlaps | system.angle).all())


def _extents_agree(system: System, found: _Likeness, stored: _Likeness) -> bool:
    margin = _TOLERANCE * system.width + _EXTREMES * (found.high - found.low)
    gaps = system.difference(np.array([found.low, found.high]), np.array([stored.low, stored.high]))
    return not (np.abs(gaps) > margin).any()


def _spectra_agree(found: _Likeness, stored: _Likeness) -> bool:
    """Exponents that are NaN, or infinite in both, contradict nothing."""
    allowed = _TOLERANCE * np.nan_to_num(np.abs(found.spectrum), posinf=0).max()
    with np.errstate(invalid="ignore"):
        return not (np.abs(found.spectrum - stored.spectrum) > allowed).any()
