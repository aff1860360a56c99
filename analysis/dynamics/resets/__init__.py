"""Flows with resets. Start with `watching`, which fits a step to them; `flow` makes a `Dynamics` of that."""
