"""A bistable model whose basins are parted by a parabola, for tests of what lies between basins."""

import basinscope as bs

# With u = x - c - k y^2 it reads u' = u - u^3, y' = -2 y: nodes at (c - 1, 0) and (c + 1, 0), and a saddle at (c, 0)
# whose stable manifold is u = 0.
TEXT = """
name = "sheared"
[parameters]
c = 0
k = 1
[definitions]
u = "x - c - k*y^2"
[equations]
x = "u - u^3 - 4*k*y^2"
y = "-2*y"
[box]
x = [-2, 2]
y = [-1, 1]
"""


def sheared(folder):
    (folder / "sheared.toml").write_text(TEXT)
    return bs.load_model(folder / "sheared.toml")
