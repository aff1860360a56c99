"""Branches of cycles along one parameter, and the curves of their bifurcations in two.

May import `integration`, `equilibria`, `attractors` and `continuation`. Start with `orbit`, `collocation` and
`correction`, which find one cycle. Then read `route`, which takes `continuation.walker` along a branch, and `branches`.
"""
