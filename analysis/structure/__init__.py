"""What the form of a field calls for before it is integrated: its invariant sets, its switches and its forcing.

May import `integration`. `invariants` finds a model's walls, and `walls` keeps an orbit's distance from them.
`switches` reads where a field may jump, and `sliding` makes it continuous there. `forcing` checks how it depends on
time. `lotka_volterra` recognises a community, and reads its coefficients.
"""
