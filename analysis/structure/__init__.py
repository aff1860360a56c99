"""What the form of a field calls for before it is integrated: its invariant sets, and its switches.

May import `integration`. `invariants` stands alone; for the rest start with `sliding`.
"""
