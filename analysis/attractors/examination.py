"""Looking at orbits that no trap has taken, for the attractors that they approach: the cheapest checks first."""

import numpy as np

from basinscope.analysis.attractors.kinds.cycles import find_cycles
from basinscope.analysis.attractors.kinds.families import conserving, on_lines
from basinscope.analysis.attractors.kinds.irregular import find_strange
from basinscope.analysis.attractors.kinds.linearised import Linearised
from basinscope.analysis.attractors.kinds.steady import attracting
from basinscope.analysis.attractors.register import FAMILIES, Register
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.equilibria.roots import polish
from basinscope.analysis.integration.flow import Flow, Orbits
from basinscope.analysis.rows import take

MATURE = 4096  # steps before an orbit is suspected of being irregular
_PATIENT = 2**15  # and before it is suspected even though shooting from it found something regular


def examine(flow: Flow, register: Register, orbits: Orbits, deep: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add what the orbits approach to the register. Chaos and tori are sought for one `deep` orbit of each point.

    Returns the row of the family that each orbit belongs to (-1 for none), and which orbits looked irregular.
    """
    family, irregular = np.full(len(orbits.point), -1), np.zeros(len(orbits.point), bool)

    def enter(table: Attractors, sources: np.ndarray) -> None:
        members = np.isin(table.kind, FAMILIES)
        # Close to a Hopf point small orbits all but close, so only a large one can found a family.
        small = (table.max - table.min < 1e-2 * np.minimum(flow.system.width, np.abs(table.mean))).all(axis=1)
        joining = (table.kind == Kind.NEUTRAL_ORBITS) & small & np.isfinite(table.spectrum[:, 0])
        rows = np.full(len(table), -1)
        rows[~joining] = register.add(table.take(~joining))
        joining &= register.per_point(register.table.kind == Kind.NEUTRAL_ORBITS)[table.point] > 0
        rows[joining] = register.add(table.take(joining))
        family[sources[members]] = rows[members]

    rows = np.flatnonzero(~orbits.forced)
    if len(rows):
        part = take(orbits, rows)
        roots, converged = polish(flow.system, part.theta, part.limit(flow.chart).state)
        roots = flow.system.wrap(roots)
        converged &= ~register.has_equilibrium(part.point, roots) & ~(part.absent & (roots != 0)).any(axis=1)
        if converged.any():
            rows, part = rows[converged], take(part, converged)
            linear = Linearised.at(flow.chart, part.theta, roots[converged])
            lines, members = on_lines(part, linear)
            enter(lines, rows[members])
            others = np.setdiff1d(np.arange(len(rows)), members)
            register.add(attracting(linear.take(others), part.point[others], part.absent[others]))

    rows = np.flatnonzero(family < 0)
    cycles, sources, explained = find_cycles(flow, take(orbits, rows), register.trapped)
    enter(cycles, rows[sources])

    age = orbits.age[rows] * flow.step_cost
    rows = rows[(family[rows] < 0) & (age >= np.where(explained, _PATIENT, MATURE))]
    if len(rows):
        neutral, members = conserving(flow, take(orbits, rows))
        enter(neutral, rows[members])
        rows = rows[(family[rows] < 0) & deep[rows]]
        rows = rows[np.unique(orbits.point[rows], return_index=True)[1]]
        strange, irregular[rows] = find_strange(flow, take(orbits, rows), register.traps_at)
        register.add(strange)
    return family, irregular
