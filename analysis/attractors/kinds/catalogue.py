"""Every kind of attractor, in the order in which their finders are tried: the cheapest first."""

from collections.abc import Sequence

import numpy as np

from basinscope.analysis.attractors.kinds import heteroclinic, line, neutral
from basinscope.analysis.attractors.kinds.cycle import finder as cycle
from basinscope.analysis.attractors.kinds.equilibrium import finder as equilibrium
from basinscope.analysis.attractors.kinds.interface import Definition
from basinscope.analysis.attractors.kinds.irregular import finder as irregular
from basinscope.analysis.categories import Kind
from basinscope.analysis.dynamics.interface import Dynamics

KINDS = (
    equilibrium.DEFINITION,
    line.DEFINITION,
    heteroclinic.DEFINITION,
    neutral.DEFINITION,
    cycle.DEFINITION,
    irregular.DEFINITION,
)

FAMILIES = tuple(label for kind in KINDS if kind.family for label in kind.labels)
CONTINUA = tuple(label for kind in KINDS if kind.continuum for label in kind.labels)
IRREGULAR = tuple(label for kind in KINDS if kind.irregular for label in kind.labels)

_TRACKED_AS = {label: kind.tracked_as or kind.labels[0] for kind in KINDS for label in kind.labels}
TRACKED_AS = np.array([_TRACKED_AS.get(label, Kind.NONE) for label in Kind])  # indexed by `Kind`


def kinds_of(dynamics: Dynamics, kinds: Sequence[Definition] = KINDS) -> list[Definition]:
    """The kinds that can be sought in it."""
    has_resets = bool(dynamics.system.resets)
    return [kind for kind in kinds if isinstance(dynamics, kind.needs) and (kind.despite_resets or not has_resets)]
