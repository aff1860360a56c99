"""Setting up problems of the variational loop, and reading an attractor's statistics from their solutions."""

from typing import Any

import numpy as np

from basinscope.analysis.integration.flow import Orbits
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.variational import TangentProblem, TangentSolution
from basinscope.analysis.linalg import length


def triangular_basis(groups: np.ndarray) -> np.ndarray:
    """Unit vectors as columns, sorted by each state's group.

    With the living states first, the leading vectors stay in an attractor's face, and the later ones measure invasion.
    """
    return np.eye(groups.shape[1])[np.argsort(groups, axis=1, kind="stable")].swapaxes(1, 2)


def tangent_problem(
    orbits: Orbits, frame: Frame, basis: np.ndarray, segment: Any, rtol: Any, budget: Any
) -> TangentProblem:
    """Problems from a frame's centres. Extinct populations are linear, so that their tangents are defined."""
    return TangentProblem(
        frame.centre, frame.logged, basis, frame.unit, orbits.theta, orbits.period, segment, rtol, budget
    )


def extent(frame: Frame, solution: TangentSolution) -> np.ndarray:
    """The dimensionless diameter of what each problem covered."""
    return length((solution.high - solution.low) / frame.unit)


def statistics(
    frame: Frame, solution: TangentSolution, states: np.ndarray, duration: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The orbit, mean, least and greatest states. An angle that turns takes every value; one that swings is whole."""
    chart, system = frame.chart, frame.chart.system
    orbit, mean = chart.decode(states, frame.logged[:, None]), solution.integral / duration[:, None]
    low, high = chart.decode(solution.low, frame.logged), chart.decode(solution.high, frame.logged)
    mean = np.clip(mean, low, high)
    turns, shift = system.angle & (high - low > 2 * np.pi - 1e-3), system.wrap(mean) - mean
    orbit = np.where(turns[:, None], system.wrap(orbit), orbit + shift[:, None])
    mean = np.where(turns, orbit.mean(axis=1), mean + shift)
    return orbit, mean, np.where(turns, system.low, low + shift), np.where(turns, system.low + 2 * np.pi, high + shift)
