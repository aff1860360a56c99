"""What is reported of attractors on singular faces (`structure/singular.py`).

The finders see the frozen field, in which each vanished population has an exponent of 0. So they take it for one that
could invade, and give the attractor a trap that only orbits within the face can enter. That trap is right. But such a
population has no exponent, and if a start lost it on its way, the attractor does draw orbits from outside its face.
"""

import numpy as np

from basinscope.analysis.arrays import Integers, States
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.integration.traps import Trap
from basinscope.models.system import System


def describe_vanishing(system: System, table: Attractors, *, given: int, starts: States, label: Integers) -> None:
    """Correct the table's rows after the first `given`, which were corrected before. `label` is each start's row."""
    vanished = system.vanished(table.state)
    vanished[:given] = False
    on_a_face = vanished.any(axis=1)
    if not on_a_face.any():
        return

    forbidden = Trap.unpack(table.trap, system.n).forbidden
    labelled = np.flatnonzero(label >= 0)
    had_them_all = ~(forbidden[label[labelled]] & (starts[labelled] == 0)).any(axis=1)
    reached_from_outside = np.isin(np.arange(len(table)), label[labelled[had_them_all]])
    table.face_only &= ~(on_a_face & reached_from_outside)

    for row in np.flatnonzero(on_a_face):
        count = vanished[row].sum()
        furthest_from_zero = np.sort(np.argsort(np.abs(table.spectrum[row]), kind="stable")[count:])
        for column in (table.spectrum, table.spectrum_error):
            column[row] = np.pad(column[row, furthest_from_zero], (0, count), constant_values=np.nan)
    table.return_rate[vanished.all(axis=1)] = np.nan
