"""Closed orbits: a near return gives a guess, shooting refines it, and the Floquet multipliers judge it.

May import the rest of `kinds`. Start with `finder`.
"""
