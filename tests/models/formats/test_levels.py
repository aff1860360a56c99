"""A program's rates from operations on arrays, against its steps taken one by one."""

import numpy as np

import basinscope as bs
from basinscope.models.formats.inference import as_numpy, rates_at
from basinscope.models.formats.levels import LevelledProgram

EQUATIONS = """
[parameters]
a = 1.5
b = 0
[equations]
x = "a*x*y - x^3/(1 + exp(-z)) + (x > y)*sin(t)"
y = "if((x < 0) | (z > a), x/b, -y*z) + erf(x)"
z = "2"
w = "w"
[box]
x = [-2, 2]
y = [-2, 2]
z = [-2, 2]
w = [-2, 2]
"""


def test_the_rates_agree_to_the_bit(tmp_path):
    (tmp_path / "m.toml").write_text(EQUATIONS)
    model = bs.load_model(tmp_path / "m.toml", forcing_period=2 * np.pi)
    levels = LevelledProgram(model.field, model.params)
    for t, *y in np.random.default_rng(0).uniform(-2, 2, (50, 5)):
        expected = rates_at(model.field, t, np.array(y), as_numpy(model.params))
        np.testing.assert_array_equal(levels(t, np.array(y)), expected)
