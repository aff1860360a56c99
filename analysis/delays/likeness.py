"""Whether two attractors are the same but for the resolution of the history, judged in the model's own states."""

import numpy as np

from basinscope.analysis.arrays import Mask
from basinscope.analysis.attractors.kinds.catalogue import FAMILIES, IRREGULAR
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.models.system import System

_PERIOD = 1e-3  # relative. The higher order is then far better, since errors fall faster than any power of it
_EXTENT = 1e-2  # of a state's range on the attractor
_EXTENT_IRREGULAR = 0.1  # of chaos or a torus, whose extremes are those of a sample
_LEAST_RANGE = 1e-2  # box sides
_EXPONENT = 0.05  # relative
_STANDARD_ERRORS = 4
_ZERO = 1e-3  # of the largest modulus among the exponents


def alike(system: System, a: Attractors, b: Attractors) -> Mask:
    """Row by row."""
    is_irregular = np.isin(a.kind, IRREGULAR)
    size = np.maximum(a.max - a.min, b.max - b.min) + _LEAST_RANGE * system.width
    gaps = np.abs([system.difference(getattr(a, name), getattr(b, name)) for name in ("min", "mean", "max")])
    rotates = system.angle & (size > 2 * np.pi)
    allowed = np.where(is_irregular, _EXTENT_IRREGULAR, _EXTENT)[:, None] * size
    same_place = ((gaps.max(axis=0) <= allowed) | rotates).all(axis=1) | np.isin(a.kind, FAMILIES)
    same_period = ~(np.abs(a.period - b.period) > _PERIOD * a.period)
    same_chaos = (a.kind != Kind.CHAOS) | exponents_agree(a, b)[:, 0]
    same_kind = (a.kind == b.kind) | (is_at_rest(a) & is_at_rest(b))
    return same_kind & (a.survives == b.survives).all(axis=1) & same_place & same_period & same_chaos


def exponents_agree(a: Attractors, b: Attractors) -> Mask:
    """For each row and exponent."""
    noise = _STANDARD_ERRORS * np.hypot(a.spectrum_error, b.spectrum_error)
    zero = _ZERO * np.nan_to_num(np.abs(a.spectrum)).max(axis=1, keepdims=True, initial=0)
    return np.abs(a.spectrum - b.spectrum) <= _EXPONENT * np.abs(a.spectrum) + noise + zero


def is_at_rest(table: Attractors) -> Mask:
    return np.isin(table.kind, (Kind.NODE, Kind.SPIRAL))
