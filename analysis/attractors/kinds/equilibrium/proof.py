"""A proof that a Lotka-Volterra community, x' = x (r - B x), has one attractor. Then nothing needs to be sought.

If some positive diagonal matrix D makes D B + (D B)^T positive definite, just one equilibrium cannot be invaded, and it
attracts every start that has all of its species (Goh, 1977; Takeuchi and Adachi, 1980). So:

1. Seek D. B is balanced, which undoes the choice of units. Then its least symmetric eigenvalue is raised by ascent.
2. Find the equilibrium, a linear complementarity problem, by moving species in and out (Judice and Pires, 1994).
3. Give it a trap that holds every such start.

Each step may fail, and D need not exist: species may exclude each other, or a predator may not limit itself. Such a
point is left to the general search. So is one at which a species is on the brink of invading.
"""

from typing import NamedTuple

import numpy as np

from basinscope.analysis.arrays import Mask, Matrices, States, Thetas
from basinscope.analysis.attractors.kinds.equilibrium.linearised import Equilibria
from basinscope.analysis.attractors.kinds.equilibrium.stable import described
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.traced import SHORT
from basinscope.analysis.linalg import NONZERO, diagonal, times, without
from basinscope.analysis.rows import take
from basinscope.analysis.structure.lotka_volterra import communities_of, may_be_community

_DEFINITE = 1e-6  # the least eigenvalue that counts as positive, where the diagonal is 1: far above the rounding in B
_BALANCINGS = 32  # each undoes a factor of about e between the units of two species
_BALANCED = 0.01
_ANCHOR = 1e-6  # makes the Laplacian regular
_ASCENTS = 32
_SOFTNESS = 0.03  # the eigenvalues within about this of the least are raised with it
_FIRST_STEP = 0.5  # in the logarithms of D
_EXCHANGES_AT_ONCE = 16  # tries that move all species which are in the wrong. That can cycle, so later ones move one
_MOST_EXCHANGES = 128
_EVERYWHERE = 1e-100  # a trap's shape, so small that only the logarithm of an exact zero lies outside


class _Rests(NamedTuple):
    state: States
    is_found: Mask


def sole_attractors(chart: Chart, thetas: Thetas) -> Attractors:
    """One row for each parameter point at which the proof holds. With few states, the general search is as quick."""
    n = chart.system.n
    if n <= SHORT or not may_be_community(chart):
        return Attractors.empty(n)
    communities = communities_of(chart.system, thetas)
    point = np.flatnonzero(communities.is_exact)
    point = point[is_diagonally_stable(communities.competition[point])]
    rests = uninvadable_rests(communities.growth[point], communities.competition[point])
    point = point[rests.is_found]
    if not len(point):
        return Attractors.empty(n)

    equilibria = Equilibria.at(chart, thetas[point], rests.state[rests.is_found])
    clear = equilibria.values.real.max(axis=1) < -equilibria.zero
    equilibria = take(equilibria, clear)
    none_absent = np.zeros(equilibria.frame.state.shape, bool)
    table = described(equilibria, equilibria.on_face(none_absent), point[clear])
    table.trap = equilibria.frame.trap(diagonal(np.full(none_absent.shape, _EVERYWHERE)))
    return table


def is_diagonally_stable(matrices: Matrices) -> Mask:
    """Whether a D was found. With S the root of D, the symmetric part of S B / S is then positive definite."""
    own = np.einsum("rii->ri", matrices)
    unit = np.sqrt(np.maximum(own, NONZERO))
    scaled = matrices / unit[:, :, None] / unit[:, None, :]
    exclude_each_other = (np.triu(scaled * scaled.swapaxes(1, 2), 1) >= 1).any(axis=(1, 2))
    rows = np.flatnonzero((own > 0).all(axis=1) & ~exclude_each_other & np.isfinite(scaled**2).all(axis=(1, 2)))

    is_stable = np.zeros(len(matrices), bool)
    scaled = _balanced(scaled[rows])
    for ascent in range(_ASCENTS):
        values, vectors = np.linalg.eigh((scaled + scaled.swapaxes(1, 2)) / 2)
        is_stable[rows] = values[:, 0] > _DEFINITE
        goes_on = ~is_stable[rows]
        if not goes_on.any():
            break
        rows = rows[goes_on]
        slopes = _slopes_of_the_least(scaled[goes_on], values[goes_on], vectors[goes_on])
        steepest = np.abs(slopes).max(axis=1, keepdims=True) + NONZERO
        scaled = _rescaled(scaled[goes_on], np.exp(_FIRST_STEP / np.sqrt(1 + ascent) * slopes / steepest))
    return is_stable


def _balanced(matrices: Matrices) -> Matrices:
    """With the least sum of squares, by Newton's method in the logarithms of S. Its Hessian is a graph's Laplacian."""
    for _ in range(_BALANCINGS):
        squares = matrices**2
        links = squares + squares.swapaxes(1, 2)
        hessian = diagonal((1 + _ANCHOR) * links.sum(axis=2)) - links
        excess = squares.sum(axis=2) - squares.sum(axis=1)
        step = -np.linalg.solve(hessian, excess[..., None])[..., 0] / 2
        matrices = _rescaled(matrices, np.exp(step))
        if not (np.abs(step) > _BALANCED).any():
            break
    return matrices


def _slopes_of_the_least(matrices: Matrices, values: States, vectors: Matrices) -> States:
    """Of a soft minimum of the symmetric part's eigenvalues, along the logarithm of each entry of S."""
    weights = np.exp((values[:, :1] - values) / _SOFTNESS)
    mixture = (vectors * weights[:, None]) @ vectors.swapaxes(1, 2)
    return ((matrices - matrices.swapaxes(1, 2)) * mixture).sum(axis=2)


def _rescaled(matrices: Matrices, factors: States) -> Matrices:
    return matrices * factors[:, :, None] / factors[:, None, :]


def uninvadable_rests(growth: States, competition: Matrices) -> _Rests:
    """For matrices that are diagonally stable, so that every choice of species has one equilibrium."""
    state = np.zeros(growth.shape)
    present = growth > 0
    rows = np.arange(len(growth))
    for exchange in range(_MOST_EXCHANGES):
        inside = present[rows]
        among_them = without(competition[rows], ~inside, fill=1.0)
        state[rows] = np.where(inside, np.linalg.solve(among_them, growth[rows, :, None])[..., 0], 0.0)
        can_invade = growth[rows] > times(competition[rows], state[rows])
        in_the_wrong = np.where(inside, state[rows] <= 0, can_invade)
        if exchange >= _EXCHANGES_AT_ONCE:
            in_the_wrong &= in_the_wrong.cumsum(axis=1) == 1
        present[rows] ^= in_the_wrong
        rows = rows[in_the_wrong.any(axis=1)]
        if not len(rows):
            break
    return _Rests(state=state, is_found=~np.isin(np.arange(len(growth)), rows))
