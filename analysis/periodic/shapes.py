"""The types of the arrays that describe a cycle.

Here `n` counts the coordinates of a `CycleField`: the states that are present, and under forcing the clock. `degree`
counts the nodes of one interval, and `free` the parameters that vary.
"""

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

Coordinates = Float[np.ndarray, "... n"]
CoordinateMask = Bool[np.ndarray, " n"]
Turns = Float[np.ndarray, " n"]  # what each coordinate gains in one lap: zero, but for an angle that rotates
Shares = Float[np.ndarray, " free"]  # the free parameters, each as a share of its range
Times = Float[np.ndarray, " times"]

Mesh = Float[np.ndarray, " intervals+1"]  # the times at which the intervals meet, from 0 to the period
PerInterval = Float[np.ndarray, " intervals"]
IntervalMask = Bool[np.ndarray, " intervals"]
Pins = Int[np.ndarray, " intervals"]  # the level that each interval ends on, if it is pinned to one: see `corners`
IntervalVectors = Float[np.ndarray, "intervals n"]
IntervalMatrices = Float[np.ndarray, "intervals n n"]

PerNode = Float[np.ndarray, "intervals degree"]
Nodes = Float[np.ndarray, "intervals degree n"]
NodeMatrices = Float[np.ndarray, "intervals degree n n"]
Pieces = Float[np.ndarray, "intervals degree+1 n"]  # each interval's start, followed by its nodes

Change = Float[np.ndarray, " unknowns"]  # an orbit's unknowns, or a change in them: see `orbit.OrbitParts`
Directions = Float[np.ndarray, "free unknowns"]  # one change for each free parameter

Logs = Complex[np.ndarray, " multipliers"]  # the logarithms of multipliers
