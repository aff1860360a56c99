"""Models whose attractors and basins are known in closed form, and sweeps of them, for tests of `sweep`."""

import jax.numpy as jnp
import numpy as np

import basinscope as bs


def _wells(t, state, p):
    """Three independent parts.

    x is the cusp normal form about c, or with ripples a row of wells. (y, z) decays to zero, as a node if q > 0 and as
    a spiral if q < 0; the field is NaN for y < -100. The population n tends to g, or dies out if g < 0.
    """
    x, y, z, n = state
    u = x - p["c"]
    well = p["a"] + p["b"] * u - p["cubic"] * u**3 - p["ripple"] * jnp.sin(20 * u)
    return [well, -y + z + 0 * jnp.sqrt(y + 100), p["q"] * y - z, n * (p["g"] - n)]


def _ring(t, state, p):
    """A cycle of period 2 pi / w at the given radius, whose basin is |r^2 - radius^2| < width.

    Starts inside it end on the spiral at the origin, and those outside it diverge.
    """
    x, y = state
    u = (x**2 + y**2 - p["radius"] ** 2) / p["width"]
    growth = 0.25 * u * (u**2 - 1) / (1 + u**2) ** 1.5
    return [growth * x - p["w"] * y, growth * y + p["w"] * x]


def community(strength):
    """Twelve species that each end at 1 / strength. The matrix has over 1,024 bytes, which JAX 0.12 does not print."""
    matrix, states = strength * np.eye(12), [f"n{i}" for i in range(12)]
    box = dict.fromkeys(states, (0, 2))
    return bs.Model(lambda t, y, p: y * (1 - matrix @ y), states, box=box, populations=states)


WELLS = bs.Model(
    _wells,
    states=["x", "y", "z", "n"],
    params={"a": 0.0, "b": 1.0, "c": 0.0, "cubic": 1.0, "ripple": 0.0, "q": 0.25, "g": 1.0},
    box={"x": (-2, 2), "y": (-1, 1), "z": (-1, 1), "n": (0, 2)},
    populations=["n"],
    start={"y": 0.1, "z": 0.1, "n": 0.5},
)
RING = bs.Model(_ring, ["x", "y"], {"radius": 1.0, "width": 0.2, "w": 1.0}, {"x": (-2, 2), "y": (-2, 2)})

# Four blocks. The starts reach the cycle only where its radius is near 1: elsewhere it must be seeded, block by block.
ATLAS = {
    "params": {"radius": np.linspace(0.9, 1.4, 16), "w": np.linspace(1, 1.2, 8)},
    "initial": np.array([[0.1, 0.0], [0.9, 0.0]]),
}
# Four blocks of `WELLS`, with one well or two. It is quick, having only equilibria.
CUSP = {
    "params": {"a": np.linspace(-0.9, 0.9, 16), "b": np.linspace(1, 1.2, 8)},
    "initial": np.array([[-1.5, 0.1, 0.1, 0.5], [1.5, 0.1, 0.1, 0.5]]),
}
# Eight tiles of one point.
MAP = {"initial": {"x": np.linspace(-1.5, 1.5, 96), "y": np.linspace(-1.5, 1.5, 80)}}
