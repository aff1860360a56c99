"""The roots of a field, and their stability.

- `roots` searches for all of them. Start there.
- `guesses` chooses where that search begins.
- `newton` iterates from the guesses, and `elimination` solves the linear systems of its steps.
- `stability` classifies the roots.

May import `integration`.
"""
