"""What the Jacobian says about the fixed points of a map: their multipliers, and their type."""

import numpy as np

from basinscope.analysis.arrays import States, Thetas
from basinscope.analysis.equilibria.stability import Stability, root_error, spectrum, types
from basinscope.analysis.integration.field import linearise
from basinscope.models.system import System

_ROUNDING = 1e-12  # of a modulus


def stability_of_fixed_points(system: System, thetas: Thetas, states: States) -> Stability:
    """Its eigenvalues are the multipliers, of largest modulus first. One that an error could take across the unit
    circle makes the point non-hyperbolic."""

    def multipliers_at(y: States) -> np.ndarray:
        values = spectrum(linearise(system, thetas, y)[1] + np.eye(system.n))
        return np.take_along_axis(values, np.argsort(-np.abs(values), axis=1, kind="stable"), axis=1)

    change, jacobian = linearise(system, thetas, states)
    with np.errstate(all="ignore"):
        multipliers = multipliers_at(states)
        error = root_error(system, states, change, jacobian=jacobian, nearby_jacobian=jacobian + np.eye(system.n))
        beside = [np.abs(multipliers_at(side)) for side in (states + error, states - error)]
        doubt = np.fmax(_ROUNDING, np.abs(np.array(beside) - np.abs(multipliers)).max(axis=0))
    kind = types(multipliers, growth=np.abs(multipliers) - 1, doubt=doubt)
    return Stability(jacobian=jacobian + np.eye(system.n), eigenvalues=multipliers, kind=kind)
