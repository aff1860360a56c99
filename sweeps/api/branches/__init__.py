"""The public calls that solve for equilibria and cycles, stable or not, and follow them along parameters.

May import what `api` may. Start with `equilibria`, then `bifurcations`.
"""
