"""Where an ODE system ends up, for every parameter value and every start."""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from basinscope.models import forking as _forking

_forking.watch_for_forks()

# JAX must be in float64 before the user builds an array, yet importing it here would make `--help` slow.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

# Public name -> the module that defines it, imported on first use.
_HOMES = {
    "InputError": "basinscope.models.errors",
    "Model": "basinscope.models.model",
    "bifurcation_curves": "basinscope.sweeps.api.branches.curves",
    "bifurcations": "basinscope.sweeps.api.branches.bifurcations",
    "cycles": "basinscope.sweeps.api.branches.cycles",
    "peaks": "basinscope.sweeps.api.peaks",
    "tipping": "basinscope.sweeps.api.tipping",
    "phase_plane": "basinscope.sweeps.api.plane",
    "edge_state": "basinscope.sweeps.api.edge",
    "conservation_laws": "basinscope.sweeps.api.conservation",
    "equilibria": "basinscope.sweeps.api.branches.equilibria",
    "estimate": "basinscope.sweeps.api.estimate",
    "load_model": "basinscope.models.formats.load",
    "open": "basinscope.sweeps.store.store",
    "simulate": "basinscope.sweeps.api.simulate",
    "sweep": "basinscope.sweeps.api.sweep",
    "export": "basinscope.exports",
    "report": "basinscope.explorer.page",
    "resilience": "basinscope.sweeps.api.measures",
    "smallest_shock": "basinscope.sweeps.api.shock",
    "observe": "basinscope.sweeps.api.observe",
    "parameter_sets": "basinscope.sweeps.planning.sets",
    "sensitivity": "basinscope.sweeps.api.sensitivity",
    "basin_stability": "basinscope.sweeps.api.stability",
    "name_attractors": "basinscope.sweeps.api.naming",
    "threshold": "basinscope.sweeps.api.threshold",
    "first_passage": "basinscope.sweeps.api.passage",
    "occupancy": "basinscope.sweeps.api.occupancy",
}

__all__ = [
    "InputError",
    "Model",
    "bifurcation_curves",
    "bifurcations",
    "cycles",
    "equilibria",
    "estimate",
    "load_model",
    "open",
    "simulate",
    "sweep",
    "plot",
    "export",
    "report",
    "resilience",
    "smallest_shock",
    "peaks",
    "tipping",
    "edge_state",
    "phase_plane",
    "conservation_laws",
    "observe",
    "parameter_sets",
    "sensitivity",
    "basin_stability",
    "name_attractors",
    "threshold",
    "first_passage",
    "occupancy",
]

if TYPE_CHECKING:
    from basinscope import plot
    from basinscope.explorer.page import report
    from basinscope.exports import export
    from basinscope.models.errors import InputError
    from basinscope.models.formats.load import load_model
    from basinscope.models.model import Model
    from basinscope.sweeps.api.branches.bifurcations import bifurcations
    from basinscope.sweeps.api.branches.curves import bifurcation_curves
    from basinscope.sweeps.api.branches.cycles import cycles
    from basinscope.sweeps.api.branches.equilibria import equilibria
    from basinscope.sweeps.api.conservation import conservation_laws
    from basinscope.sweeps.api.edge import edge_state
    from basinscope.sweeps.api.estimate import estimate
    from basinscope.sweeps.api.measures import resilience
    from basinscope.sweeps.api.naming import name_attractors
    from basinscope.sweeps.api.observe import observe
    from basinscope.sweeps.api.occupancy import occupancy
    from basinscope.sweeps.api.passage import first_passage
    from basinscope.sweeps.api.peaks import peaks
    from basinscope.sweeps.api.plane import phase_plane
    from basinscope.sweeps.api.sensitivity import sensitivity
    from basinscope.sweeps.api.shock import smallest_shock
    from basinscope.sweeps.api.simulate import simulate
    from basinscope.sweeps.api.stability import basin_stability
    from basinscope.sweeps.api.sweep import sweep
    from basinscope.sweeps.api.threshold import threshold
    from basinscope.sweeps.api.tipping import tipping
    from basinscope.sweeps.planning.sets import parameter_sets
    from basinscope.sweeps.store.store import open


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("basinscope.plot")
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("basinscope")
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'basinscope' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
