"""Models with noise: ensembles of paths, beside the attractors of the drift. docs/noise.md has the method.

May import `tipping`, and all that lies below it. Start with `stepping`, and then `ensemble`.
"""
