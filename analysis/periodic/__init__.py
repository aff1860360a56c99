"""Branches of cycles along one parameter, and the curves of their bifurcations in two.

May import `integration`, `equilibria`, `attractors` and `continuation`. Start with `orbit` and `collocation`, then
`walk` and `branches`.
"""
