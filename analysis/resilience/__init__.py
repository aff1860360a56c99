"""Measures of a basin: how tangled its boundary is, and how near it comes to the attractor.

May import the other folders of `analysis`. `boundaries` and `shocks` each stand alone.
"""
