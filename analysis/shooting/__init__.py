"""The cycles of maps and of flows with resets, along one parameter and two. They jump, so no polynomial fits them.

Start with `laps`, which makes a map of either, and `equations`, which closes its orbits. Then read `branches`.
"""
