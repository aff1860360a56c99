"""Taking out of a system the directions along which nothing is decided: common phases, a clock and conserved totals.

- `parts` sorts parameter points by the reductions that hold at them. Start there.
- `base` says what a reduction does. `phases`, `clock` and `totals` hold one each.
- `holding` keeps every state instead, for the equilibria and cycles that are solved for and not swept.
- `probes` and `waves` examine a field for them.

May import `integration` and `equilibria`.
"""
