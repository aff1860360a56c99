"""What the Jacobian says about a batch of equilibria: eigenvalues, type and the Routh-Hurwitz test.

The type follows from the signs of the eigenvalues' real parts, and from whether any are complex. A real part counts as
zero if either of two errors could flip it:
- Rounding, as a share of the fastest rate. At a multiple root all rates may vanish, so those nearby count too. In a
  stiff model, a slow eigenvalue feels only the rates that `scales` finds it to be made of.
- The root's own error. One more Newton step estimates it, and the eigenvalues are taken again on both sides.

Such an equilibrium is non-hyperbolic, and its Jacobian cannot tell whether it is stable. So a stable equilibrium whose
slowest rate is lost in the rounding of faster ones is not called stable.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from basinscope.analysis.arrays import Eigenvalues, Integers, Mask, Matrices, States, Thetas
from basinscope.analysis.equilibria.scales import scaled_spectra
from basinscope.analysis.integration.field import linearise
from basinscope.analysis.linalg import NONZERO, finite_part, has_complex_pair
from basinscope.models.system import System

ROUNDING = 1e-12  # a real part below this share of the fastest rate cannot be told from zero
_NEARBY = 0.01  # how far from a root the rates nearby are taken: this share of the box, or of |y| + 1 if that is less
_NUDGE = 1e-4  # of a state or a parameter: far above rounding, and small enough to change an entry in proportion

# The estimate of a root's error.
_LEAST_SIZE = 1e-3  # box sides, added to the size of a state that is no population
_SHORTFALL = 4  # at a root of multiplicity m, Newton's step covers only 1/m of the way
_LEAST_RESIDUAL = 1e-13  # as a share of a rate's terms: Newton's method stops there
_LARGEST_ERROR = 1e-4  # as a share of a state's size; on a continuum the estimate has no bound of its own

Coefficients = Float[np.ndarray, "rows n+1"]  # of a polynomial in each row, highest power first


class Type(IntEnum):
    """What an equilibrium is."""

    NONE = 0
    NODE = 1
    SPIRAL = 2
    SADDLE = 3
    SADDLE_FOCUS = 4
    SOURCE = 5
    NON_HYPERBOLIC = 6
    NOT_SMOOTH = 7  # the field has no derivative there


class Stability(NamedTuple):
    jacobian: Matrices
    eigenvalues: Eigenvalues  # largest real part first, without those that holding the totals adds
    kind: Integers  # a `Type`

    @property
    def stable(self) -> Mask:
        return (self.kind == Type.NODE) | (self.kind == Type.SPIRAL)


class HurwitzTest(NamedTuple):
    minors: Float[np.ndarray, "rows n"]
    all_positive: Mask  # even if they underflow


def stability(system: System, thetas: Thetas, states: States) -> Stability:
    """Classify each equilibrium."""
    rates, jacobian = linearise(system, thetas, states)
    with np.errstate(all="ignore"):
        whole = scaled_spectra(jacobian, _terms(system, thetas, states, jacobian))
        eigenvalues = system.own_exponents(whole.values)
        # The scales in the order of those: each is that of the first equal eigenvalue.
        place = (eigenvalues[:, :, None] == whole.values[:, None]).argmax(axis=2)
        scales = np.take_along_axis(whole.scales, place, axis=1)
        is_slow = scales < whole.scales.max(axis=1, keepdims=True)

        nearby_states = states + _NEARBY * np.minimum(system.width, np.abs(states) + 1)
        _, nearby_jacobian = linearise(system, thetas, nearby_states)
        nearby_eigenvalues = _own_spectrum(system, nearby_jacobian)
        fastest = np.fmax(np.abs(eigenvalues), np.abs(nearby_eigenvalues)).max(axis=1, keepdims=True)
        doubt = ROUNDING * np.where(is_slow, np.fmin(scales, fastest), fastest)

        error = root_error(system, states, rates, jacobian=jacobian, nearby_jacobian=nearby_jacobian)
        for side in (states + error, states - error):
            _, side_jacobian = linearise(system, thetas, side)
            change = _own_spectrum(system, side_jacobian).real - eigenvalues.real
            doubt = np.fmax(doubt, np.abs(change))
    kind = types(eigenvalues, growth=eigenvalues.real, doubt=doubt)
    return Stability(jacobian=jacobian, eigenvalues=eigenvalues, kind=kind)


def spectrum(matrices: Matrices) -> Eigenvalues:
    """The eigenvalues of each matrix, largest real part first; NaN where it is not finite."""
    return scaled_spectra(matrices).values


def characteristic_polynomial(eigenvalues: Eigenvalues) -> Coefficients:
    """det(lambda I - J) for each row, as the product of (lambda - eigenvalue)."""
    rows, n = eigenvalues.shape
    coefficients = np.zeros((rows, n + 1), complex)
    coefficients[:, 0] = 1
    for value in eigenvalues.T:
        coefficients[:, 1:] -= value[:, None] * coefficients[:, :-1]
    return coefficients.real


def hurwitz_minors(coefficients: Coefficients) -> HurwitzTest:
    """The leading minors of each polynomial's Hurwitz matrix. All are positive just if all its roots decay."""
    n = coefficients.shape[1] - 1
    row, column = np.indices((n, n))
    place = 2 * column - row + 1  # of the coefficient that stands there
    exists = (place >= 0) & (place <= n)
    hurwitz = np.where(exists, coefficients[:, np.clip(place, 0, n)], 0.0)
    with np.errstate(all="ignore"):
        leading = [np.linalg.slogdet(hurwitz[:, :k, :k]) for k in range(1, n + 1)]
        sign, logarithm = np.stack(leading, axis=-1)
        minors = sign * np.exp(logarithm)
    positive = (sign > 0) & ~np.isnan(minors)
    return HurwitzTest(minors=minors, all_positive=positive.all(axis=1))


def _own_spectrum(system: System, jacobian: Matrices) -> Eigenvalues:
    return system.own_exponents(spectrum(jacobian))


def _terms(system: System, thetas: Thetas, states: States, jacobian: Matrices) -> Matrices:
    """The size of what cancels in each entry of the Jacobian: how it changes with the states and the parameters."""
    sizes = np.abs(states) + np.where(system.population, 0, _LEAST_SIZE * system.width)
    uneven = np.random.default_rng(0).uniform(-1, 1, (2, system.n + thetas.shape[1]))  # so that no changes cancel
    terms = np.abs(jacobian)
    for nudges in _NUDGE * uneven:
        of_states, of_thetas = np.split(nudges, [system.n])
        _, nudged = linearise(system, thetas * (1 + of_thetas), states + sizes * of_states)
        terms += np.abs(nudged - jacobian) / _NUDGE
    return terms


def types(eigenvalues: Eigenvalues, *, growth: States, doubt: States) -> Integers:
    """Each row's `Type`, where each mode's `growth` may be wrong by its `doubt`. The largest comes first."""
    some_grow = growth[:, 0] > 0
    all_grow = growth[:, -1] > 0
    turns = has_complex_pair(eigenvalues)
    first_that_holds = {
        Type.NOT_SMOOTH: np.isnan(eigenvalues).any(axis=1),
        Type.NON_HYPERBOLIC: (np.abs(growth) <= doubt).any(axis=1),
        Type.SOURCE: all_grow,
        Type.SADDLE_FOCUS: some_grow & turns,
        Type.SADDLE: some_grow,
        Type.SPIRAL: turns,
    }
    return np.select(list(first_that_holds.values()), list(first_that_holds), default=Type.NODE).astype(np.int8)


def root_error(
    system: System, states: States, rates: States, *, jacobian: Matrices, nearby_jacobian: Matrices
) -> States:
    """How far each state may be from the true root. It matters at a multiple root, which Newton's method blurs.

    It is a Newton step, with each state in units of its size, and each rate in units of the terms that cancel in it.
    """
    present = ~(system.population & (states == 0))
    size = np.where(system.population, states, np.abs(states) + _LEAST_SIZE * system.width) * present
    matrix = finite_part(jacobian * size[:, None]) * present[:, :, None]
    nearby_terms = finite_part(np.abs(nearby_jacobian * size[:, None])).sum(axis=2)
    terms = nearby_terms + np.abs(matrix).sum(axis=2) + NONZERO

    uneven = 1 + np.sqrt(np.arange(system.n)) % 1  # so that the rows' errors do not cancel
    rounding = _LEAST_RESIDUAL * uneven * np.where(rates < 0, -1, 1)
    residual = np.nan_to_num(_SHORTFALL * rates / terms) + rounding
    relative = (np.linalg.pinv(matrix / terms[:, :, None]) @ residual[:, :, None])[..., 0]
    largest = np.abs(relative).max(axis=1, keepdims=True)
    return size * relative / np.maximum(1, largest / _LARGEST_ERROR)
