"""The categories that datasets store as small integers. Stores depend on the values: only ever append."""

from enum import IntEnum
from typing import Any

import numpy as np
from jaxtyping import Bool, Int


class Kind(IntEnum):
    """What an attractor is."""

    NONE = 0
    NODE = 1
    SPIRAL = 2
    CYCLE = 3
    TORUS = 4
    CHAOS = 5
    NEUTRAL_ORBITS = 6  # a family of orbits that neither attract nor repel each other
    EQUILIBRIUM_LINE = 7  # an attracting continuum of equilibria
    HETEROCLINIC = 8  # a loop of saddles, beside each of which orbits linger ever longer


class Code(IntEnum):
    """What `basin` holds for a start that has no attractor."""

    NOT_COMPUTED = -1
    DIVERGED = -2
    UNRESOLVED = -3
    FAILED = -4


class Reason(IntEnum):
    """Why a start is unresolved or failed."""

    NONE = 0
    STILL_MOVING = 1  # the effort ran out before the orbit settled on anything that could be checked
    NEAR_SADDLE = 2  # it lingers at, or began exactly on, an equilibrium or cycle that is not stable
    CRASHED = 3  # a population fell by a vast factor, on a face that does not attract
    EXPONENTS_UNCLEAR = 4  # bounded and recurrent, but the Lyapunov exponents decide nothing
    NOT_FINITE = 5  # the field gave NaN or infinity
    STEP_TOO_SMALL = 6  # the solver could not advance
    NEGATIVE_POPULATION = 7  # the field drives a declared population below zero
    TOO_MANY = 8  # its point already has as many attractors as can be listed
    TOO_CLOSE = 9  # it came closer to an invariant set than float64 can tell, and the set repelled it later
    SWITCHING = 10  # it is caught where the field jumps, in a way that decides no motion
    APERIODIC = 11  # a state that counts time drives the others without a period, so no attractor is defined
    OUT_OF_BUDGET = 12  # its point has spent its account of work, on following and on checks
    NUMERICAL_ERROR = 13  # a computation at its point raised an exception
    ENDLESS_RESETS = 14  # its resets come ever faster, without end, in a finite time
    HISTORY_UNRESOLVED = 15  # its outcome changes with the resolution of the history, up to the highest
    PRELUDE_UNRESOLVED = 16  # its way through a forcing that ends changes with the tolerance, down to the tightest


def has_fate(label: Int[np.ndarray, "*starts"]) -> Bool[np.ndarray, "*starts"]:
    """Whether it is known where a start ends: on an attractor, or at infinity."""
    return (label >= 0) | (label == Code.DIVERGED)


def flags(category: type[IntEnum]) -> dict[str, Any]:
    """CF attributes that name a category's values."""
    return {"flag_values": [int(c) for c in category], "flag_meanings": " ".join(c.name.lower() for c in category)}
