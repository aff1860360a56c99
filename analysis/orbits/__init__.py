"""Single orbits, kept step by step, and what figures need of them: maxima, outlines and stable manifolds.

May import `dynamics` and what it may. Start with `recording`, then `tracing`.
"""
