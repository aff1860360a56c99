"""Branches of equilibria along one parameter, and bifurcation curves in two.

May import `integration`, `equilibria` and `attractors`. Start with `arclength`, then `branches`.
"""
