"""The public calls that return datasets. They check their arguments, and leave the work to the other folders.

May import the rest of `sweeps`. Start with `sweep`.
"""
