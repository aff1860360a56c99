"""The numerical methods, on arrays. Nothing here knows of datasets or stores.

May import `models`. docs/architecture.md has the order of the folders. Start with `attractors.engine`.
"""
