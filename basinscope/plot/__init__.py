"""Figures of sweeps, trajectories and bifurcations. docs/plots.md describes them."""

from basinscope.plot.branches import bifurcation_diagram
from basinscope.plot.orbits import phase_portrait, time_series
from basinscope.plot.regimes import atlas
from basinscope.plot.shares import fractions
from basinscope.plot.starts import basins

__all__ = ["atlas", "basins", "bifurcation_diagram", "fractions", "phase_portrait", "time_series"]
