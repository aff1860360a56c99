"""Taking out of a system the directions along which nothing is decided: common phases, a clock and conserved totals.

May import `integration`. Start with `parts`.
"""
