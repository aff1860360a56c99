"""The roots of a field, checked by a count of their indices, and sought again where that shows that one is missing.

A root is *saturated* if no absent population can invade it, and its *index* is the sign of det(-J). If orbits stay
bounded, the indices of the saturated roots add up to 1, that of a single sink: this is the theorem of Poincare and
Hopf, in Hofbauer's form for populations. With an angle among the states they add up to 0. So:

1. Search for the roots, as `roots` does.
2. Add up the indices at each parameter point. One with a singular root has no sum, and is left as it is. So is one
   with so many roots that the guesses cannot hope to find them all.
3. Where the sum is wrong, search again, from new guesses between and around the roots that are known. A missing saddle
   lies between two sinks, however small a part of the box that is. Repeat this a few times at most.

A model whose orbits run away need not have the right sum, and only loses the time. Two missing roots of opposite index
go unnoticed, and so does one that can be invaded.
"""

import numpy as np

from basinscope.analysis.arrays import Indices, Thetas
from basinscope.analysis.equilibria.guesses import first_guesses, further_guesses
from basinscope.analysis.equilibria.roots import Roots, find_roots, searches_every_face, with_further_roots
from basinscope.analysis.integration.field import linearise
from basinscope.analysis.linalg import NONZERO, finite_part, without
from basinscope.analysis.rows import take
from basinscope.models.system import System

_FURTHER_SEARCHES = 2  # each costs as much as the first, at every point of a model that need not have the right sum
_GUESSES_PER_ROOT = 4  # with fewer, many roots were reached only once, and about as many not at all
_SINGULAR = 1e-12  # the least singular value of a Jacobian in whose rows and columns the largest entries are 1


def counted_roots(system: System, thetas: Thetas, *, effort: int) -> Roots:
    """As `find_roots`. Where only a sample of the faces is searched, roots are left out by design, and not counted."""
    roots = find_roots(system, thetas, effort=effort)
    if not searches_every_face(system, effort):
        return roots
    most_roots = len(first_guesses(system, effort).state) / _GUESSES_PER_ROOT
    hopeful = np.bincount(roots.point, minlength=len(thetas)) <= most_roots
    for attempt in range(_FURTHER_SEARCHES):
        points = _miscounted(system, thetas, take(roots, hopeful[roots.point]))
        points = points[hopeful[points]]
        if not len(points):
            break
        guesses = further_guesses(system, effort, attempt)
        roots = with_further_roots(system, thetas, roots, points=points, guesses=guesses)
    return roots


def _miscounted(system: System, thetas: Thetas, roots: Roots) -> Indices:
    """The parameter points at which the indices have a sum, and it is wrong."""
    with np.errstate(all="ignore"):
        _, jacobian = linearise(system, thetas[roots.point], roots.state)
    smooth = np.isfinite(jacobian).all(axis=(1, 2))
    jacobian = finite_part(jacobian)

    absent = system.population & (roots.state == 0)
    invasion_rates = np.linalg.eigvals(without(jacobian, ~absent, fill=-1.0)).real
    saturated = invasion_rates.max(axis=1) <= 0

    scaled = jacobian / (np.abs(jacobian).max(axis=2, keepdims=True) + NONZERO)
    scaled /= np.abs(scaled).max(axis=1, keepdims=True) + NONZERO
    singular = np.linalg.svd(scaled, compute_uv=False)[:, -1] < _SINGULAR
    index, _ = np.linalg.slogdet(-scaled)

    total = np.bincount(roots.point, weights=index * saturated, minlength=len(thetas))
    wrong = total != (0 if system.angle.any() else 1)
    wrong[roots.point[saturated & singular & smooth]] = False
    return np.flatnonzero(wrong)
