"""Forcing that ends, against closed forms and SciPy."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import basinscope as bs
from basinscope.analysis.categories import Code

RAMP = bs.load_model("examples/ramp.toml")


def loaded(tmp_path, rate, head="", table="equations", **options):
    text = f'{head}\n[parameters]\na = 1\nw = 2\n[{table}]\nx = "{rate}"\n[box]\nx = [-2, 2]\n'
    (tmp_path / "m.toml").write_text(text)
    return bs.load_model(tmp_path / "m.toml", **options)


def ends(ds, state=0):
    """The mean of a state on each start's attractor."""
    assert (ds.basin >= 0).all()
    return ds.state_mean.isel(state=state, attractor=ds.basin).values


def test_an_atlas_shows_who_tips(tmp_path):
    params = {"r": np.geomspace(0.1, 10, 12), "A": np.linspace(1, 5, 8)}
    ds = bs.sweep(RAMP, params, "attractors", store=tmp_path / "s.zarr")
    tips = (ds.r * ds.A * (ds.A - 2) > 4).transpose("r", "A")
    assert ds.initial.values.tolist() == [[-1]]
    assert (ds.basin.isel(start=0) == np.where(tips, Code.DIVERGED, 0)).all()
    assert ds.state_mean.values[0, :, 0, 0] == pytest.approx(-1 - params["A"])
    assert bs.sweep(RAMP, params, "attractors", store=tmp_path / "s.zarr").basin.equals(ds.basin)
    assert bs.observe(RAMP, ds, "L").quantity_mean.values[0, :, 0, 0] == pytest.approx(params["A"])


def test_the_field_stays_as_it_is_at_the_end(tmp_path):
    model = pickle.loads(pickle.dumps(loaded(tmp_path, "sin(t) - x", 'forcing_end = "w/2"')))
    assert ends(bs.sweep(model, {"w": [0, 2, 9]}, {"x": 0})) == pytest.approx(np.sin([0, 1, 4.5]))
    assert bs.simulate(model, {"x": 0}, 40).trajectory[0, -1, 0] == pytest.approx(np.sin(1))
    assert bs.equilibria(model).point.values.ravel() == pytest.approx([np.sin(1)])


@pytest.mark.parametrize(
    ("forcing", "end", "final"),
    [
        ("a*heav(t - 5)*heav(5 + w - t)", 7, 0),
        ("if(t >= 3 & t <= 3*w, a, 0)", 6, 0),
        ("a*(abs(t - 10) < w/2)", 11, 0),
        ("min(t/w, a)", 2, 1),
        ("max(0, 1 - abs(t - 4)/w) + a*sign(t - 1)", 6, 1),
        ("(t < 50*w)*(mod(t, 10) < 1)", 100, 0),
        ("if(t > w, a, sin(t))", 2, 1),
    ],
)
def test_formulas_show_their_end(tmp_path, forcing, end, final):
    model = loaded(tmp_path, f"{forcing} - x")
    assert model.forcing_end(model.params) == pytest.approx(end)
    assert ends(bs.sweep(model, initial={"x": 0})) == pytest.approx(final)


@pytest.mark.parametrize(
    "forcing", ["exp(-t)", "t", "max(t, 1)", "mod(t, 2) < 1", "heav(t - 3)*sin(t)", "t*t < 4", "x < t"]
)
def test_a_forcing_that_shows_no_end_is_refused_with_the_remedy(tmp_path, forcing):
    with pytest.raises(bs.InputError, match="forcing_period.*forcing_end"):
        bs.sweep(loaded(tmp_path, f"({forcing}) - x"), samples=4)


@pytest.mark.parametrize(
    ("head", "forcing", "w"),
    [("", "min(w*t, 1)", -1), ("", "if(w*t < 1, sin(t), 0)", 0), ('forcing_end = "1/w"', "t", 0)],
)
def test_points_at_which_it_never_ends_are_refused(tmp_path, head, forcing, w):
    with pytest.raises(bs.InputError, match=f"no end at a = 1, w = {w}"):
        bs.sweep(loaded(tmp_path, f"{forcing} - x", head), {"w": [w, 1]}, samples=4)


@pytest.mark.parametrize("pulse", ["a/w*(t > 1000)*(t <= 1000 + w)", "a/w/sqrt(pi)*exp(-((t - 1000)/w)^2)"])
def test_a_late_and_brief_pulse_acts_as_a_kick(tmp_path, pulse):
    model = loaded(tmp_path, f"x - x^3 + {pulse}", forcing_end="1000 + 10*w")
    assert ends(bs.sweep(model, {"a": [0.99, 1.01], "w": 1e-4}, {"x": -1})) == pytest.approx([-1, 1])


@pytest.mark.parametrize("wall", [0, 1])
def test_an_overshoot_after_a_long_calm_is_not_taken_for_tipping(tmp_path, wall):
    """The distance from the wall shrinks by 60 e-folds, and then grows by 60 a. So it tips only for a above 1."""
    growth = "if(t < 60, -1, if(t < 120, a, -0.1))"
    model = loaded(tmp_path, f"{growth}*u + u^3 - u^5".replace("u", f"(x - {wall})"), box={"x": (-2, 3)})
    ds = bs.sweep(model, {"a": [0.1, 0.6, 0.9, 1.1]}, {"x": wall + 0.1})
    rests = np.abs(ds.state_mean.isel(state=0, attractor=ds.basin.clip(0)) - wall) < 1e-6
    is_known = (ds.basin >= 0).values
    assert (rests.values == [True, True, True, False])[is_known].all()
    assert is_known.tolist() == ([True] * 4 if wall == 0 else [True, False, False, False])
    assert ds.reason_count.sel(reason="prelude_unresolved").sum() == (~is_known).sum()


def test_stimuli_of_xppaut_and_sbml(tmp_path):
    (tmp_path / "m.ode").write_text("par a=0,on=20\nx'=x-x^3+a*heav(t-on)*heav(on+30-t)\ninit x=-1\n")
    math = (
        "<apply><plus/><apply><minus/><ci>x</ci><apply><power/><ci>x</ci><cn>3</cn></apply></apply>"
        "<piecewise><piece><ci>a</ci><apply><lt/>"
        '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol><cn>30</cn>'
        "</apply></piece><otherwise><cn>0</cn></otherwise></piecewise></apply>"
    )
    (tmp_path / "m.xml").write_text(
        '<?xml version="1.0" encoding="UTF-8"?>'
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model id="m">'
        '<listOfParameters><parameter id="x" value="-1" constant="false"/><parameter id="a" value="0" constant="true"/>'
        '</listOfParameters><listOfRules><rateRule variable="x"><math xmlns="http://www.w3.org/1998/Math/MathML">'
        f"{math}</math></rateRule></listOfRules></model></sbml>"
    )
    for name in ("m.ode", "m.xml"):
        model = bs.load_model(tmp_path / name, box={"x": (-2, 2)})
        assert ends(bs.sweep(model, {"a": [0, 0.38, 0.6]}, {"x": -1})) == pytest.approx([-1, -1, 1])


def test_a_pulse_that_changes_a_total_is_not_undone():
    def field(t, y, p):
        return [y[1] - y[0] + 1e3 * ((t > 500) & (t < 500.001)), y[0] - y[1]]

    arguments = {"states": ["a", "b"], "box": dict.fromkeys("ab", (0, 3)), "forcing_end": 501}
    with pytest.raises(bs.InputError, match=r"changes a \+ b.*totals=False"):
        bs.sweep(bs.Model(field, **arguments, totals=True), samples=4)


def test_a_map_and_a_delay_equation_take_a_pulse(tmp_path):
    stepped = loaded(tmp_path, "tanh(3*x) + a*(t >= 7)*(t <= 7)", table="map")
    assert np.sign(ends(bs.sweep(stepped, {"a": [0.9, 1.1]}, {"x": -1}))).tolist() == [-1, 1]
    delayed = loaded(tmp_path, "x(t - 0.5) - x^3 + a*(t > 5)*(t < 45)")
    assert ends(bs.sweep(delayed, {"a": [0.38, 0.7]}, {"x": -1})) == pytest.approx([-1, 1])


def test_starts_follow_their_attractors_from_point_to_point(tmp_path):
    model = loaded(tmp_path, "(x - w) - (x - w)^3 + a*(t > 1)*(t < 60)", box={"x": (-2, 4)})
    w = np.linspace(0, 2, 5)
    ds = bs.sweep(model, {"w": w, "a": [-1, 0, 1]}, "attractors")
    order = np.argsort(ds.initial.values[:, 0])
    assert ends(ds)[:, :, order] == pytest.approx(w[:, None, None] + np.array([[-1, -1], [-1, 1], [1, 1]]), abs=1e-6)
    run = bs.simulate(model, "attractors", 0.5, [{"w": 0, "a": 5}, {"w": 1, "a": 6}], points=2)
    assert np.sort(run.trajectory.values[:, :, -1, 0]) == pytest.approx(np.array([[-1, 1], [0, 2]]), abs=1e-6)


def test_tipping_from_a_cycle_depends_on_the_phase():
    def field(t, y, p, xp=jnp):
        square = y[0] ** 2 + y[1] ** 2
        growth = -(square - 0.25) * (square - 1)
        return [growth * y[0] - y[1] + 80.0 * ((t > 1) & (t < 1.01)), growth * y[1] + y[0]]

    model = bs.Model(field, ["x", "y"], box=dict.fromkeys("xy", (-2, 2)), forcing_end=1.01)
    ds = bs.sweep(model, initial="attractors")
    assert sorted(np.hypot(*ds.initial.values.T).round(3)) == [0] + [1] * 8
    kicked = [solve_ivp(field, (0, 1.02), y, args=({},), max_step=1e-3, rtol=1e-9).y[:, -1] for y in ds.initial.values]
    rests = np.hypot(*np.transpose(kicked)) < 0.5
    assert 0 < rests.sum() < 8
    assert (ds.period.isel(attractor=ds.basin).isnull() == rests).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"forcing_end": -1}, "not negative"),
        ({"forcing_end": "30/r"}, "Formulas go in a file"),
        ({"forcing_end": lambda p: p["r"]}, "parameter 'r'"),
        ({"forcing_end": 1, "forcing_period": 1}, "not both"),
        ({}, "for a forcing that ends"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(bs.InputError, match=message):
        bs.sweep(bs.Model(lambda t, y, p: -y, ["x"], box={"x": (0, 1)}, **arguments), initial="attractors")
