"""The roots of a field, and their stability.

May import `integration`. Start with `roots`.
"""
