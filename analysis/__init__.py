"""The numerical methods, on arrays. Nothing here knows of datasets or stores.

May import `models`. The folders import in this order: integration, equilibria, attractors, continuation, resilience.
Start with `attractors.engine`.
"""
