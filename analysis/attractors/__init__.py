"""Finding attractors, labelling starts with them, and matching them between parameter points.

May import `integration` and `equilibria`. Start with `engine`, then `rounds`.
"""
