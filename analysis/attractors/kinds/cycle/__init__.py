"""Closed orbits: a near return gives a guess, shooting refines it, and the Floquet multipliers judge it.

Nothing here evaluates a field, so it serves every `Dynamics`. May import the rest of `kinds`. Start with `finder`.
"""
