"""Chaos and tori, which have no equation to solve: their evidence is statistical.

Nothing here evaluates a field, so it serves every `Dynamics`. May import the rest of `kinds`. Start with `finder`.
"""
