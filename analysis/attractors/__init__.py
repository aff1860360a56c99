"""Finding attractors, labelling starts with them, and matching them between parameter points.

The search, in this folder, reaches a system only through `Dynamics`. The evidence for each kind is in `kinds`.

May import `reduction`, `dynamics` and what those may. Start with `engine`, then `search` and `rounds`.
"""
