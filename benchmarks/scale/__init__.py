"""Counts of how the engine would use a GPU and many cores. They need neither. See docs/speed.md."""
