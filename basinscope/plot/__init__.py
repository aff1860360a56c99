"""Figures of sweeps, trajectories and bifurcations. docs/plots.md describes them.

May import `sweeps` and the modules at the top of `basinscope`. Start with `canvas`, on which every figure draws.
"""

from basinscope.plot.bars import basin_stability, sensitivity
from basinscope.plot.branches import bifurcation_diagram
from basinscope.plot.charts import chart
from basinscope.plot.maxima import orbit_diagram
from basinscope.plot.noise import density, first_passage, occupancy
from basinscope.plot.orbits import phase_portrait, time_series
from basinscope.plot.planes import edge_state, phase_plane
from basinscope.plot.regimes import atlas
from basinscope.plot.shares import fractions
from basinscope.plot.starts import basins
from basinscope.plot.thresholds import threshold
from basinscope.plot.tipping_table import tipping

__all__ = [
    "atlas",
    "basin_stability",
    "basins",
    "bifurcation_diagram",
    "chart",
    "density",
    "edge_state",
    "first_passage",
    "fractions",
    "occupancy",
    "orbit_diagram",
    "phase_plane",
    "phase_portrait",
    "sensitivity",
    "threshold",
    "time_series",
    "tipping",
]
