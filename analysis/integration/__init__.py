"""Advancing many orbits at once: the compiled loops, and the host's handle on them.

May import `compilation`, `models` and the modules at the top of `analysis`. Start with `flow`, then `lanes`.
"""
