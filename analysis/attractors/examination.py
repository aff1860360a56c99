"""Looking at orbits that no trap has taken, for the attractors that they approach: the cheapest checks first."""

import numpy as np

from basinscope.analysis.attractors.kinds.conservative import find_conserved
from basinscope.analysis.attractors.kinds.heteroclinic import find_heteroclinic
from basinscope.analysis.attractors.kinds.interface import Finder
from basinscope.analysis.attractors.kinds.irregular.finder import find_irregular
from basinscope.analysis.attractors.kinds.periodic.finder import find_cycles
from basinscope.analysis.attractors.kinds.resting import find_resting
from basinscope.analysis.attractors.register import FAMILIES, Register
from basinscope.analysis.integration.flow import Flow, Orbits
from basinscope.analysis.rows import take

FINDERS: tuple[Finder, ...] = (find_resting, find_heteroclinic, find_conserved, find_cycles, find_irregular)


def examine(flow: Flow, register: Register, orbits: Orbits) -> tuple[np.ndarray, np.ndarray]:
    """Add what the orbits approach to the register.

    Returns the row of the family that each orbit belongs to (-1 for none), and which orbits looked irregular.
    """
    family, irregular = np.full(len(orbits.point), -1), np.zeros(len(orbits.point), bool)
    for find in FINDERS:
        if not (left := np.flatnonzero(family < 0)).size:
            break
        found = find(flow, take(orbits, left), register)
        rows, members = register.add(found.attractors), np.isin(found.attractors.kind, FAMILIES)
        family[left[found.source[members]]] = rows[members]
        orbits.explained[left[found.explained]], irregular[left[found.irregular]] = True, True
    return family, irregular
