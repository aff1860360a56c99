"""Chaos and tori, which have no equation to solve: their evidence is statistical.

May import the rest of `kinds`. Start with `finder`.
"""
