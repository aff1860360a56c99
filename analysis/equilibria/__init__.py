"""The roots of a field, and their stability.

- `roots` searches for all of them. Start there.
- `census` checks that search by a count of indices.
- `guesses` chooses where that search begins.
- `newton` iterates from the guesses, and `elimination` solves the linear systems of its steps.
- `stability` classifies the roots, with the eigenvalues of `scales`.

May import `integration`.
"""
