"""Figures of sweeps, trajectories and bifurcations."""
