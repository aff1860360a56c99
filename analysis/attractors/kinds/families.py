"""Families that no trap can hold: lines of equilibria, and orbits of a flow that preserves volume.

Each start is checked by itself. Closed neutral orbits are recognised by shooting, in `cycles`.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.analysis.attractors.kinds.linearised import Linearised
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.equilibria.roots import polish
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.field import box_points
from basinscope.analysis.integration.flow import Flow, Orbits
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.linalg import length, without
from basinscope.analysis.rows import padded, take
from basinscope.models.system import System

_PROBES = 8


def on_lines(orbits: Orbits, linear: Linearised) -> tuple[Attractors, np.ndarray]:
    """The orbits that have all but reached an attracting part of a continuum. `linear` holds each one's root."""
    frame = linear.frame
    absent = linear.invaders(1) & orbits.absent
    jacobian, values = linear.on_face(absent)
    null = np.abs(values) <= linear.zero[:, None]
    gap = np.where(null, np.inf, -values.real).min(axis=1)
    offset = length(frame.offsets(orbits.state[:, None])[:, 0])
    # Near the end of a line's stable part the gap closes, and an orbit may yet slide off.
    bend = np.abs(without(Frame(frame.chart, orbits.state, frame.extinct).linearised(linear.theta)[1], absent))
    change = np.abs(bend - np.abs(without(jacobian, absent))).max(axis=(1, 2))
    rows = np.flatnonzero(
        linear.smooth & null.any(axis=1) & (gap > linear.zero) & (offset < 1e-3) & (change < 0.01 * gap)
    )
    rows = rows[linear.take(rows).in_continuum(absent[rows])]
    # A population that the line leaves neutral has stopped shrinking, however small it is.
    kept = frame.extinct & ~orbits.absent & (np.einsum("rii->ri", linear.jacobian) >= -linear.zero[:, None])
    table = Attractors.at(
        orbits.point[rows],
        np.where(kept, orbits.state, frame.state)[rows],
        kind=Kind.EQUILIBRIUM_LINE,
        survives=(kept | ~frame.extinct)[rows],
        face_only=absent[rows].any(axis=1),
        spectrum=-np.sort(
            -np.where(np.abs(linear.values) <= linear.zero[:, None], 0, linear.values.real)[rows], axis=1
        ),
    )
    return table, rows


def connected(system: System, thetas: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Whether two equilibria lie on one continuum: bisecting the wider half must close the gap between them."""
    b, rows = a + system.difference(b, a), np.arange(len(a))
    a, joined = a.copy(), np.zeros(len(a), bool)
    for _ in range(24):
        joined[rows] = length((a - b)[rows] / system.width) < 1e-3
        rows = rows[~joined[rows]]
        if not len(rows):
            break
        middle, converged = polish(system, thetas[rows], 0.49 * a[rows] + 0.51 * b[rows])
        lower = length((a[rows] - middle) / system.width) > length((b[rows] - middle) / system.width)
        b[rows[lower]], a[rows[~lower]] = middle[lower], middle[~lower]
        rows = rows[converged]
    return joined


def conserving(flow: Flow, orbits: Orbits) -> tuple[Attractors, np.ndarray]:
    """The orbits that rest at a centre, or come back closely after a long time, in a flow that preserves volume."""
    frame = Frame(flow.chart, orbits.state, orbits.absent)
    rates, jacobian = frame.linearised(orbits.theta)
    jacobian = without(np.nan_to_num(jacobian), frame.extinct)
    scale = np.abs(jacobian).max(axis=(1, 2))
    rows = np.flatnonzero(np.abs(np.einsum("rii->r", jacobian)) <= 1e-10 * scale)
    if len(rows):
        rows = rows[_preserves_volume(flow.chart, take(orbits, rows))]
        values = np.linalg.eigvals(jacobian[rows])
        centre = (length(rates[rows]) < 1e-6 * scale[rows]) & ~orbits.forced[rows]
        centre &= (values.real.max(axis=1) < 1e-7 * scale[rows]) & (np.abs(values).max(axis=1) > 1e-7 * scale[rows])
        part = take(orbits, rows)
        end = flow.returns(part, frame.take(rows), 0.02, rtol=1e-7, budget=8 * part.age, after=part.age * part.pace)
        rows, peak = rows[centre | (end.outcome >= 0)], flow.chart.decode(end.peak[centre | (end.outcome >= 0)])
    state = flow.system.wrap(orbits.state[rows])
    high = np.maximum(state, peak) if len(rows) else state
    table = Attractors.at(orbits.point[rows], state, kind=Kind.NEUTRAL_ORBITS, survives=~frame.extinct[rows], max=high)
    return table, rows


def _preserves_volume(chart: Chart, orbits: Orbits) -> np.ndarray:
    """Whether the field has no divergence, at generic states and times on each orbit's face."""
    cases, case = np.unique(np.column_stack([orbits.point, orbits.absent]), axis=0, return_inverse=True)
    verdicts = np.zeros(len(cases), bool)
    for index, row in enumerate(np.unique(case, return_index=True)[1]):
        absent = orbits.absent[row]
        y = np.vstack([orbits.state[row], box_points(chart.system, _PROBES - 1) * ~absent])
        t = np.sqrt(np.arange(_PROBES)) * (orbits.period[row] if orbits.forced[row] else 0.0)
        jacobian = np.asarray(_jacobians(chart)(t, chart.encode(y), padded(orbits.theta[row : row + 1], _PROBES)))
        jacobian = without(jacobian, np.broadcast_to(absent, y.shape))
        verdicts[index] = (np.abs(np.einsum("rii->r", jacobian)) <= 1e-10 * np.abs(jacobian).max()).all()
    return verdicts[case.ravel()]


@functools.lru_cache(maxsize=64)
def _jacobians(chart: Chart) -> Callable[..., jnp.ndarray]:
    return jax.jit(jax.vmap(jax.jacfwd(chart.rates, argnums=1)))
