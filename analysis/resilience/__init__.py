"""Measures of a basin: how tangled its boundary is, how near it comes to the attractor, and what lies on it.

`boundaries`, `shocks` and `edges` answer one of those each, and stand alone.

May import the other folders of `analysis`.
"""
