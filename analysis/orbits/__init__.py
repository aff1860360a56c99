"""Single orbits, kept step by step, and what figures need of them: maxima, outlines and stable manifolds.

May import `analysis.equilibria` and `analysis.integration`. Start with `tracing`.
"""
