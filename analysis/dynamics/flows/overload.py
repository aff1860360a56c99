"""Whether an orbit of a flow that stands for a delay equation has had a past that its lines could not hold.

Such an orbit can go anywhere afterwards, and at two orders in a row to the same wrong place: an oscillation that should
grow for ever outgrows each of them, and falls back. So it gets no label, however well its end is resolved.
"""

import numpy as np

from basinscope.analysis.arrays import Mask
from basinscope.analysis.integration.legs import LegEnd
from basinscope.models.system import System

# Of a line's size, that its last two coefficients may reach. The kink after a constant history gives some hundredths,
# and an orbit that has outgrown its lines several times the size.
_TAIL = 0.15


def overloaded(system: System, end: LegEnd) -> Mask:
    """The size of a line of logarithms is its box's side. Any other grows with its first coefficient."""
    lines = system.lines
    assert lines is not None
    reach = lines.apart(np.fmax(end.peak, -end.trough) / system.width)
    size = np.where(lines.logged, 1.0, 1 + np.maximum(reach[:, :, 0], 0))
    return np.asarray((reach[:, :, -2:].max(axis=2) > _TAIL * size).any(axis=1))
