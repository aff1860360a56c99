"""The leading characteristic roots of equilibria, and what they say of stability.

They are eigenvalues of the linearised equations with a line for each term. Those within a radius that the line's order
sets are accurate, and the others are dropped. Whether a root beyond that radius is missed is told by the *loop gain*,
from the delayed terms through the undelayed equations and back: no root lies where that is below 1. The order is
doubled until the gain is below 1 at all higher frequencies, on the vertical line through the last root that is wanted.
"""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Eigenvalues, Integers, Mask, Matrices, Numbers, States, Thetas
from basinscope.analysis.delays import lines
from basinscope.analysis.delays.linear import LinearParts, linear_parts
from basinscope.analysis.equilibria.stability import Type, types
from basinscope.analysis.linalg import NONZERO
from basinscope.analysis.rows import take
from basinscope.models.system import System

_RESOLVED = 0.75  # times the order: |root| x delay, up to which a line of order 16 is right to 1e-8
_ORDERS = (16, 32, 64, 128, 256)
_NO_DELAY = 1e-9  # of the fastest time scale
_ROUNDING = 1e-10  # of the fastest rate
_GAIN = 0.9
_FREQUENCIES = np.geomspace(1, 1e4, 48)  # times the inverse of the longest delay
_NUMBERS = 2**22  # in the matrices of one batch
_DEEPEST = 30.0  # minus real part x delay, beyond which rounding spoils a root


class LeadingRoots(NamedTuple):
    values: Eigenvalues  # largest real part first, filled up with NaN
    kind: Integers  # a `Type`; non-hyperbolic also where a root that decides is out of reach

    @property
    def stable(self) -> Mask:
        return (self.kind == Type.NODE) | (self.kind == Type.SPIRAL)


@np.errstate(all="ignore")
def leading_roots(system: System, thetas: Thetas, states: States, *, count: int) -> LeadingRoots:
    """An equilibrium is a spiral if one of as many leading roots as it has states is complex."""
    parts, is_smooth = _finite_parts(system, thetas, states)
    values = np.full((len(states), count), np.nan, complex)
    is_decided = np.zeros(len(states), bool)
    rows = np.flatnonzero(is_smooth)
    for order in _ORDERS:
        own = take(parts, rows)
        values[rows] = _resolved_roots(system, own, order, count)
        reach = _RESOLVED * order
        last = np.fmin.reduce(values[rows].real, axis=1, initial=0.0)
        is_decided[rows] = (values[rows, 0].real > 0) | (_highest_phase(system, own, 0 * last) <= reach)
        rows = rows[~(is_decided[rows] & (_highest_phase(system, own, last) <= reach))]

    # Some mode of a delay equation always decays, so it has no source.
    known = np.where(np.isnan(values), -np.inf, values)
    doubt = _ROUNDING * _fastest(parts)[:, None]
    growth = np.column_stack([known.real, np.where(parts.lags.any(axis=1), -np.inf, known[:, system.n - 1].real)])
    kind = types(np.nan_to_num(values[:, : system.n]), growth=growth, doubt=doubt)
    kind = np.select([~is_smooth, ~is_decided], [Type.NOT_SMOOTH, Type.NON_HYPERBOLIC], kind)
    return LeadingRoots(values=values, kind=kind)


@np.errstate(all="ignore")
def critical_phases(system: System, thetas: Thetas, states: States) -> Numbers:
    """Frequency x longest delay, above which no root of each equilibrium can cross the imaginary axis."""
    parts, _ = _finite_parts(system, thetas, states)
    return _highest_phase(system, parts, np.zeros(len(states)))


def _finite_parts(system: System, thetas: Thetas, states: States) -> tuple[LinearParts, Mask]:
    parts = linear_parts(system, thetas, states)
    is_smooth = np.isfinite(parts.present).all(axis=(1, 2)) & np.isfinite(parts.past).all(axis=(1, 2))
    parts = parts._replace(
        present=np.where(is_smooth[:, None, None], parts.present, 0.0),
        past=np.where(is_smooth[:, None, None], parts.past, 0.0),
    )
    return parts._replace(lags=np.where(parts.lags * _fastest(parts)[:, None] < _NO_DELAY, 0.0, parts.lags)), is_smooth


def _fastest(parts: LinearParts) -> Numbers:
    return np.abs(parts.present).max(axis=(1, 2), initial=0) + np.abs(parts.past).max(axis=(1, 2), initial=0)


def _sources(system: System) -> list[int]:
    assert system.delays is not None
    return list(system.delays.states)


def _undelayed(system: System, parts: LinearParts) -> tuple[Matrices, Matrices]:
    """The derivatives by the present and by the past, where each term without a delay belongs to the present."""
    is_now = (parts.lags == 0)[:, None]
    return parts.present + (parts.past * is_now) @ np.eye(system.n)[_sources(system)], parts.past * ~is_now


def _resolved_roots(system: System, parts: LinearParts, order: int, count: int) -> Eigenvalues:
    size = system.n + order * parts.lags.shape[1]
    roots = np.full((len(parts.lags), max(size, count)), np.nan, complex)
    longest = parts.lags.max(axis=1)
    present, _ = _undelayed(system, parts)
    roots[longest == 0, : system.n] = np.linalg.eigvals(present[longest == 0])
    delayed = np.flatnonzero(longest > 0)
    for rows in np.array_split(delayed, 1 + len(delayed) * size**2 // _NUMBERS):
        found = np.linalg.eigvals(_generator(system, take(parts, rows), order))
        scaled = found * longest[rows, None]
        is_resolved = (np.abs(scaled) <= _RESOLVED * order) & (scaled.real > -_DEEPEST)
        roots[rows, :size] = np.where(is_resolved | (found.real > 0), found, np.nan)
    return np.take_along_axis(roots, np.lexsort((-roots.imag, -roots.real), axis=1), axis=1)[:, :count]


def _generator(system: System, parts: LinearParts, order: int) -> Matrices:
    """The matrix of the linearised flow. Its lines hold the past itself, and not its difference from the present."""
    n = system.n
    rows, terms = parts.lags.shape
    present, past = _undelayed(system, parts)
    lengths = np.where(parts.lags > 0, parts.lags, parts.lags.max(axis=1, keepdims=True))
    transport = lines.transport_matrix(order)
    matrix = np.zeros((rows, n + terms * order, n + terms * order))
    matrix[:, :n, :n] = present
    for term, state in enumerate(_sources(system)):
        line = slice(n + term * order, n + (term + 1) * order)
        matrix[:, :n, line] = past[:, :, term, None]
        matrix[:, line, line] = transport / lengths[:, term, None, None]
        matrix[:, line, state] = -transport[:, 0] / lengths[:, term, None]
    return matrix


def _highest_phase(system: System, parts: LinearParts, real_part: Numbers) -> Numbers:
    """Frequency x longest delay, above which the loop gain stays below 1 on this vertical line and to its right."""
    phases = np.zeros(len(real_part))
    delayed = np.flatnonzero(parts.lags.any(axis=1))
    for rows in np.array_split(delayed, 1 + len(delayed) * len(_FREQUENCIES) * system.n**2 // _NUMBERS):
        own = take(parts, rows)
        longest = own.lags.max(axis=1, keepdims=True)
        present, past = _undelayed(system, own)
        # A resonance may be too narrow for any grid. One to the right of the line is a pole, with a root beside it.
        poles = np.linalg.eigvals(present)
        frequency = np.hstack([_FREQUENCIES / longest, np.abs(poles.imag)])
        places = real_part[rows, None] + 1j * frequency + _ROUNDING * (1 / longest + _fastest(own)[:, None])
        response = np.linalg.solve(places[..., None, None] * np.eye(system.n) - present[:, None], past[:, None])
        loop = np.abs(response[:, :, _sources(system)]) * np.exp(-real_part[rows, None] * own.lags)[:, None, None]
        gain = np.abs(np.linalg.eigvals(np.nan_to_num(loop, posinf=1 / NONZERO**0.5))).max(axis=2)
        matters = gain > _GAIN
        matters[:, len(_FREQUENCIES) :] |= poles.real > real_part[rows, None]
        phases[rows] = (frequency * matters * longest).max(axis=1) * (_FREQUENCIES[1] / _FREQUENCIES[0])
    return phases
