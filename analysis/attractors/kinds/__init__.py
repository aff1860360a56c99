"""The kinds of attractor: for each, a file or a folder with its evidence and its `DEFINITION`.

May import `table` and what `attractors` may. Start with `interface`.
"""
