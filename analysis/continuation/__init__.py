"""Branches of equilibria along one parameter, bifurcation curves in two, and the walker that cycles share with them.

May import `integration`, `equilibria` and `attractors`. Start with `walker`, then `arclength` and `branches`.
"""
