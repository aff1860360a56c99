"""Delay equations, as flows in more states. `unfolding` makes those, and the rest choose and check their resolution."""
