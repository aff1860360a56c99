"""Tipping without noise: forcing that ends, and the parameter values at which a start changes its fate.

May import `delays`, and all that lies below it. Start with `prelude`.
"""
