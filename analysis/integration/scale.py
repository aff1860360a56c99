"""How large a whole sweep is.

That decides which loops repay their compilation, and how much effort a parameter point gets. It is the same for every
piece of the sweep, so the pieces can be cut to suit the hardware.
"""

from typing import NamedTuple


class Scale(NamedTuple):
    points: int = 1
    trajectories: int = 1
