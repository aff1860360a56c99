import jax
import numpy as np
import pytest
from reading import rates, written

import basinscope as bs
from basinscope.models.system import system_of

LIMITS = [  # a formula, where it is 0/0, and its value and slope there by Taylor's series
    ("0.1*(v+40)/(1-exp(-(v+40)/10))", -40, 1, 0.05),
    ("(2.5-0.1*v)/(exp(2.5-0.1*v)-1)", 25, 1, 0.05),
    ("2/(1-exp(-(v-h)/k))*(v-h)", -40, 20, 1),
    ("(-1+exp(0.04*(77+v)))/((77+v)*2)", -77, 0.02, 0.0004),
    ("v*(2-3*exp(-v))/(1-exp(-v))", 0, -1, 2.5),
    ("(2*v-3*v*exp(-v))/(1-exp(-v))", 0, -1, 2.5),
    ("(v+40)/(c+exp((v+40)/k))", -40, 10, -0.5),
    ("sin(3*v)/v", 0, 3, 0),
    ("v/sinh(v)+v", 0, 1, 1),
    ("(v^2-1)/(v-1)", 1, 2, 1),
]


def model_of(folder, formula):
    text = f'[parameters]\nk = 10\nh = -40\nc = -1\n[equations]\nv = "{formula}"\n[box]\nv = [-100, 100]'
    return bs.load_model(written(folder, "m.toml", text))


@pytest.mark.parametrize(("formula", "v", "limit", "slope"), LIMITS)
def test_a_removable_zero_has_its_limit_and_slope(tmp_path, formula, v, limit, slope):
    model = model_of(tmp_path, formula)
    with jax.enable_x64():
        found = jax.jit(lambda x: jax.jvp(lambda x: model.field(0.0, [x], model.params)[0], (x,), (1.0,)))(float(v))
        assert np.array(found) == pytest.approx([limit, slope], rel=1e-7, abs=1e-12)
        for x in (v - 300, v - 1e-3, v + 0.7, v + 300):
            names = {"v": x, "k": 7, "h": -3, "c": -1, "exp": np.exp, "sin": np.sin, "sinh": np.sinh}
            assert rates(model, [x], k=7, h=-3)[0] == pytest.approx(eval(formula.replace("^", "**"), names), rel=1e-9)


def test_hodgkin_huxley_rates_gain_no_switch_and_keep_their_fingerprint(tmp_path):
    model = model_of(tmp_path, LIMITS[0][0])
    assert "select" not in str(jax.make_jaxpr(lambda y: model.field(0.0, y, {}))(np.ones(1)))
    as_written = bs.Model(model.field.as_written, model.states, model.params, model.box)
    assert system_of(model).fingerprint == system_of(as_written).fingerprint


@pytest.mark.parametrize("formula", ["(v+39)/(1-exp(-(v+40)/10))", "v/(k+v)", "sin(v)/(1+v^2)", "(v-h)/(v+41)"])
def test_a_pole_is_left_alone(tmp_path, formula):
    assert model_of(tmp_path, formula).field.as_written is None
