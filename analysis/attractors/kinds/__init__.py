"""The evidence for each kind of attractor, a file for each.

May import `table` and what `attractors` may. Start with `interface`.
"""
