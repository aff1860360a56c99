"""Help for the tests of equilibria and bifurcations."""

import functools
import tempfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

import basinscope as bs


@functools.cache
def named(name):
    """A model of the literature cases, or of the catalogue."""
    path = Path(__file__).parent / "data" / "literature" / f"{name}.toml"
    return bs.load_model(path if path.exists() else name)


def hard_case(name, **options):
    """A model of data/branches, whose header says what is known about it."""
    return bs.load_model(Path(__file__).parent / "data" / "branches" / f"{name}.toml", **options)


def written(equations, box=(-2, 2), populations="", angles="", **params):
    """A model from text such as "x = a - x^2; y = -y". The box is one range for all states, or a list."""
    rates = dict(map(str.strip, line.split("=", 1)) for line in equations.split(";"))
    sides = np.broadcast_to(box, (len(rates), 2)).tolist()
    lines = [f"populations = {populations.split()}", f"angles = {angles.split()}"]
    lines += ["[parameters]", *(f"{name} = {value}" for name, value in params.items())]
    lines += ["[equations]", *(f'{name} = "{rate}"' for name, rate in rates.items())]
    lines += ["[box]", *(f"{name} = {side}" for name, side in zip(rates, sides) if name not in angles.split())]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.toml")
        path.write_text("\n".join(lines))
        return bs.load_model(path)


def words(variable):
    """A category's values by name."""
    names = dict(zip(variable.attrs["flag_values"], variable.attrs["flag_meanings"].split()))
    return np.vectorize(names.get, otypes=[object])(variable.values).tolist()


def digits(text):
    """Equal to what rounds to this number. A whole number is exact."""
    exponent = Decimal(text).as_tuple().exponent
    return pytest.approx(float(text), abs=0.5 * 10.0**exponent if exponent else 1e-10)


def listed(diagram):
    return list(zip(words(diagram.bifurcation_kind), diagram.bifurcation_value.values.tolist()))


def near(*points, within=1e-8):
    """What `listed` should give."""
    return [(kind, pytest.approx(value, abs=within)) for kind, value in points]
