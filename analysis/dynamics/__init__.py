"""Kinds of system, each behind the one interface that the search knows.

May import `structure`, `equilibria` and `integration`. Start with `interface`; `forced` is the shortest example.
"""
