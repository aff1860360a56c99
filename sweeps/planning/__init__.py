"""A sweep's axes and starts, and its cut into pieces of work.

May import `layout`, `analysis` and `models`. Start with `plan`.
"""
