"""Maps and flows with resets that several tests use."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from outcomes import model_of

import basinscope as bs

EXAMPLES = Path(__file__).parents[1] / "examples"
CHAOTIC_NEURON = {"a": 0.2, "b": 2, "c": -56, "I": -99}


def example(name, **changes):
    return bs.load_model(EXAMPLES / f"{name}.toml", **changes)


def map_of(image, box, params=None, **options):
    return model_of(image, box, params, discrete=True, **options)


def logistic(**options):
    return map_of(lambda x, r: r * x * (1 - x), {"x": (0, 1)}, {"r": 3.2}, **options)


def delayed_logistic():
    box = {"x": (0.3, 0.6), "y": (0.3, 0.6)}
    return map_of(lambda x, y, r: [r * x * (1 - y), x], box, {"r": 2.1}, populations=["x", "y"])


def ball(**params):
    """Above a table at G sin t. An impact multiplies the relative speed by -e."""

    def rebound(t, y, p):
        table = p["G"] * jnp.cos(t)
        return table - p["e"] * (y[1] - table)

    impact = {"when": lambda t, y, p: y[0] <= p["G"] * jnp.sin(t), "set": {"v": rebound}}
    box = {"z": (0, 8), "v": (-4, 4)}
    return model_of(
        lambda z, v, *_: [v, -1.0], box, {"G": 1.3, "e": 0.5} | params, resets=[impact], forcing_period=2 * np.pi
    )


def leaky_neuron():
    """For I > 1 it fires with the period ln(I / (I - 1))."""
    spike = {"when": lambda t, y, p: y[0] >= 1, "set": {"v": 0}}
    return model_of(lambda v, current: current - v, {"v": (0, 1.5)}, {"I": 2.0}, resets=[spike])
