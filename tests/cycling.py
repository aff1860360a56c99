"""Help for the tests of cycles."""

import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from continued import words
from scipy.integrate import solve_ivp

import basinscope as bs


def no_sweep():
    """Leave out the coarse sweep, whose compilation takes far longer than the rest."""
    return mock.patch(
        "basinscope.sweeps.api.branches.cycle_search.swept_cycles", lambda _, lines, *rest: [[] for _ in lines]
    )


def from_hopf(*arguments):
    with no_sweep():
        return bs.cycles(*arguments)


def forced(equations, period, box, **params):
    """A forced model from text such as "x = v; v = cos(t) - x"."""
    rates = dict(map(str.strip, line.split("=", 1)) for line in equations.split(";"))
    lines = [f'forcing_period = "{period}"', "[parameters]", *(f"{name} = {value}" for name, value in params.items())]
    lines += ["[equations]", *(f'{name} = "{rate}"' for name, rate in rates.items())]
    lines += ["[box]", *(f"{name} = {list(box)}" for name in rates)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.toml")
        path.write_text("\n".join(lines))
        return bs.load_model(path)


def ends(found, what="branch"):
    return [sorted(pair) for pair in words(found[f"{what}_end"])]


def lap(rates, start, period, method="DOP853"):
    """Where SciPy takes a start in this time."""
    return solve_ivp(rates, (0, period), start, method, rtol=1e-12, atol=1e-12).y[:, -1]


def monodromy(rates, start, period):
    """The derivative of `lap` by its start, from differences."""
    steps = 1e-5 * np.eye(len(start))
    return np.transpose([lap(rates, start + h, period) - lap(rates, start - h, period) for h in steps]) / 2e-5
