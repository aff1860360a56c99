"""Flows: ordinary differential equations, stepped by diffrax's solvers.

May import `dynamics.interface` and what `dynamics` may. Start with `flow`, then `stepper`.
"""
