"""The types of the host's arrays, with their shapes.

The first axis counts the rows of a table: orbits, parameter points or attractors, as a variable's name says. `n` is the
number of states, and `k` that of parameters. The shapes are for the reader: nothing checks them at run time.
"""

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

# One value for each row.
Numbers = Float[np.ndarray, " rows"]
Integers = Int[np.ndarray, " rows"]
Mask = Bool[np.ndarray, " rows"]
Indices = Int[np.ndarray, " chosen"]  # rows of some other table

# One state, one set of parameter values, or a choice among the states.
State = Float[np.ndarray, " n"]
Theta = Float[np.ndarray, " k"]
StateMask = Bool[np.ndarray, " n"]
Matrix = Float[np.ndarray, "height width"]

# One of those for each row.
States = Float[np.ndarray, "rows n"]
Thetas = Float[np.ndarray, "rows k"]
StateMasks = Bool[np.ndarray, "rows n"]
Matrices = Float[np.ndarray, "rows n n"]
Eigenvalues = Complex[np.ndarray, "rows n"]

# Several for each row.
Samples = Float[np.ndarray, "rows samples n"]
SampleNumbers = Float[np.ndarray, "rows samples"]

# With any leading axes.
Vectors = Float[np.ndarray, "... n"]
Floats = Float[np.ndarray, "..."]
