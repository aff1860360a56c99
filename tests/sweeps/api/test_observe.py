"""Quantities on attractors, branches and trajectories, against closed forms and SciPy."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from outcomes import literature, model_of
from scipy.integrate import solve_ivp
from scipy.special import i0
from solvable import RING

import basinscope as bs
from basinscope.analysis.orbits.averages import averages

RADIUS = np.array([0.97, 1.0, 1.04])
HARVEST = """
populations = ["n"]
[parameters]
h = 0.25
[definitions]
catch = "h*n"
"price(a)" = "2 - a"
income = "catch*price(catch)"
[equations]
n = "n*(1 - n) - catch"
[box]
n = [0, 1]
"""


@pytest.fixture(scope="module")
def rings():
    return bs.sweep(RING, {"radius": RADIUS, "w": 2.0}, [[0.1, 0.0], [1.0, 0.0]])


def test_means_extremes_and_crossings_on_a_cycle_are_the_closed_forms(rings):
    wanted = {"square": "x^2", "rise": "exp(x + y)", "size": "abs(x)", "above": "x > 0.5", "twice": "w*x*y"}
    ds = bs.observe(RING, rings, wanted, levels={"twice": 0.1, "x": 0.5, "square": 3})
    assert ds["quantity_mean"].dims == ("radius", "attractor", "quantity")
    assert ds["quantity"].values.tolist() == [*wanted, "x"]
    cycle = ds.isel(attractor=1)
    means = [
        RADIUS**2 / 2,
        i0(2**0.5 * RADIUS),
        2 * RADIUS / np.pi,
        np.arccos(0.5 / RADIUS) / np.pi,
        0 * RADIUS,
        0 * RADIUS,
    ]
    np.testing.assert_allclose(cycle["quantity_mean"].T, means, atol=1e-6)
    np.testing.assert_allclose(cycle["quantity_max"].sel(quantity="rise"), np.exp(2**0.5 * RADIUS), rtol=1e-6)
    np.testing.assert_allclose(cycle["quantity_min"].sel(quantity="twice"), -(RADIUS**2), rtol=1e-6)
    np.testing.assert_allclose(cycle["quantity_min"].sel(quantity="size"), 0, atol=1e-6)
    np.testing.assert_array_equal(cycle["crossings_per_period"][0], [0, np.nan, np.nan, np.nan, 2, 1])
    np.testing.assert_allclose(cycle["crossing_rate"].sel(quantity="x"), 1 / np.pi, rtol=1e-6)
    rest = ds.isel(attractor=0, radius=0)
    np.testing.assert_allclose(rest["quantity_max"], [0, 1, 0, 0, 0, 0], atol=1e-9)
    assert rest["crossing_rate"].sel(quantity="x") == 0


@pytest.mark.parametrize("seed", range(10))
def test_the_share_of_time_above_a_level_is_found_on_uneven_steps(seed):
    rng = np.random.default_rng(seed)
    laps, phase, level = rng.integers(1, 5), rng.uniform(0, 7), rng.uniform(-0.9, 0.9)
    steps = np.sort(np.r_[0, rng.random(200), 1])

    def read(t):
        wave = np.cos(2 * np.pi * laps * t + phase)
        return np.column_stack([wave, wave > level])

    found = averages(read, steps, np.array([level, 0.5]), closed=True)
    np.testing.assert_allclose(found.mean, [0, np.arccos(level) / np.pi], atol=1e-6)
    np.testing.assert_allclose([found.least, found.greatest], [[-1, 0], [1, 1]], atol=1e-9)
    assert found.crossings.tolist() == [laps, laps]


def test_functions_and_a_files_definitions_are_quantities_and_survive_a_pickle(tmp_path):
    (tmp_path / "fish.toml").write_text(HARVEST)
    model = pickle.loads(pickle.dumps(bs.load_model(tmp_path / "fish.toml")))
    h = np.array([0.2, 0.5])
    catch = h * (1 - h)
    ds = bs.sweep(model, {"h": h}, samples=4)

    def effort(t, y, p):
        return p["h"] / y[0]

    np.testing.assert_allclose(bs.observe(model, ds)["quantity_mean"][:, 0].T, [catch, catch * (2 - catch)])
    found = bs.observe(model, bs.observe(model, ds), [effort, "price(n) + catch"])
    assert found["quantity"].values.tolist() == ["effort", "price(n) + catch"]
    np.testing.assert_allclose(found["quantity_min"][:, 0].T, [h / (1 - h), 1 + h + catch])
    assert "quantity_mean[effort]" in bs.export(found, tmp_path / "table.csv").read_text()

    branches = bs.observe(model, bs.bifurcations(model, "h", (0.1, 1.5)), ["catch"])
    np.testing.assert_allclose(branches["quantity_value"][:, 0], branches["value"] * branches["equilibrium"][:, 0])
    np.testing.assert_allclose(branches["bifurcation_quantity"], [[0]], atol=1e-7)
    steady = bs.observe(model, bs.equilibria(model, {"h": h}), "catch")
    np.testing.assert_allclose(steady["quantity_value"].max("equilibrium")[:, 0], catch)
    run = bs.observe(model, bs.simulate(model, {"n": 0.5}, 2, {"h": h}, points=3), {"late": "t*catch"})
    np.testing.assert_allclose(run["quantity_value"][1, 0, :, 0], [0, 0.25, 0.5])


def test_xppauts_outputs_and_sbmls_reactions_are_definitions(tmp_path):
    import libsbml

    (tmp_path / "a.ode").write_text(
        "par k=2\nflux=k*x\nx'=1-flux\naux Power=flux*x\naux odd=delay(x,1)\ninit x=1\ndone"
    )
    document = libsbml.SBMLDocument(3, 1)
    network = document.createModel()
    cell = network.createCompartment()
    cell.setId("c"), cell.setSize(1), cell.setConstant(True)
    species = network.createSpecies()
    species.initDefaults(), species.setId("x"), species.setCompartment("c"), species.setInitialConcentration(1)
    for name, law, side in (("feed", "3", "createProduct"), ("drain", "2*x*x", "createReactant")):
        reaction = network.createReaction()
        reaction.setId(name), reaction.setReversible(False), reaction.setFast(False)
        part = getattr(reaction, side)()
        part.setSpecies("x"), part.setStoichiometry(1), part.setConstant(True)
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(law))
    libsbml.writeSBMLToFile(document, str(tmp_path / "a.xml"))

    for name, wanted, expected in (("a.ode", None, [1, 0.5]), ("a.ode", "POWER*K", [1]), ("a.xml", "drain/x^2", [2])):
        model = bs.load_model(tmp_path / name)
        found = bs.observe(model, bs.equilibria(model), wanted)
        np.testing.assert_allclose(found["quantity_value"][found["stable"]], [expected])


def test_a_quantity_that_the_attractor_does_not_fix_is_nan_with_a_warning(rings):
    with pytest.warns(RuntimeWarning, match="'clock' is NaN on 6 of 6"):
        found = bs.observe(RING, rings, {"clock": "t", "noise": "x^2 + y^2 - radius^2"})
    np.testing.assert_allclose(found["quantity_mean"][:, 1], [[np.nan, 0]] * 3, atol=1e-7)


def test_peaks_of_a_quantity(rings):
    found = bs.peaks(RING, bs.observe(RING, rings, {"twice": "x*y + 1"}), "twice")
    np.testing.assert_allclose(found["peak"][..., 0].T, [[1, 1, 1], 1 + RADIUS**2 / 2], rtol=1e-6)
    assert found["peaks_per_period"][0].values.tolist() == [0, 2] and found.attrs["peak_state"] == "twice"
    level = bs.peaks(RING, rings, "x^2 + y^2").isel(attractor=1)
    np.testing.assert_allclose(level["peak"], RADIUS[:, None] ** 2, rtol=1e-6)


@pytest.mark.long
def test_the_power_that_a_forced_oscillator_takes_up_is_what_it_loses():
    def field(t, y, p):
        return [y[1], -0.5 * y[1] - y[0] + jnp.cos(2 * t)]

    model = bs.Model(field, ["x", "v"], box={"x": (-1, 1), "v": (-1, 1)}, forcing_period=np.pi)
    found = bs.observe(model, bs.sweep(model, samples=2), ["v*cos(2*t)", "0.5*v^2"])
    np.testing.assert_allclose(found["quantity_mean"][0], 0.5 * 4 / (9 + 1) / 2, rtol=1e-6)


@pytest.mark.long
def test_unstable_cycles_are_observed_too():
    def field(x, y, m):
        growth = m + (x * x + y * y) - (x * x + y * y) ** 2
        return [growth * x - y, growth * y + x]

    model = model_of(field, dict.fromkeys("xy", (-2, 2)), {"m": 0.1})
    counts = []
    branches = bs.cycles(model, "m", (-0.5, 0.5), progress=lambda *count: counts.append(count))
    assert counts == [(done, 4) for done in range(5)]
    found = bs.observe(model, branches, {"q": "x^2 + m"})
    squared = 0.5 + np.where(found["stable"], 1, -1) * np.sqrt(np.abs(0.25 + found["value"]))
    np.testing.assert_allclose(found["quantity_mean"][:, 0], squared / 2 + found["value"], atol=1e-4)


@pytest.mark.long
def test_on_lorenzs_attractor_the_means_balance_and_the_rate_is_scipys():
    def field(t, u):
        return [10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]

    def rises(t, u):
        return u[2] - 27

    rises.direction = 1
    model = literature("lorenz")
    found = bs.observe(model, bs.sweep(model, samples=2), ["x*y - 8/3*z", "z"], levels={"z": 27}).isel(attractor=0)
    run = solve_ivp(field, (0, 300), [1, 1, 20], "DOP853", np.linspace(0, 300, 30001), events=rises, rtol=1e-7)
    balance, mean = found["quantity_mean"].values
    assert abs(balance) < 0.2 and mean == pytest.approx(run.y[2].mean(), abs=0.3)
    assert 0 < found["quantity_mean_error"][1] < 0.2
    assert found["crossing_rate"][1] == pytest.approx(len(run.t_events[0]) / 300, rel=0.03)


@pytest.mark.parametrize(
    ("wanted", "options", "message"),
    [
        ({"a": "x*radus"}, {}, "quantity 'a'.*radius"),
        ({"a": "x +"}, {}, "value is missing"),
        ({"a": "__import__('os')"}, {}, "no meaning"),
        ({"x": "y"}, {}, "is a state"),
        ({"a": 3}, {}, "formula or a function"),
        ({"a": lambda t, y, p: y}, {}, "one real number"),
        ({"a": lambda t, y, p: np.exp(y[0])}, {}, "jax.numpy"),
        ({"a": lambda t, y, p: p["k"]}, {}, "parameter 'k'"),
        (None, {}, "defines no quantities"),
        (["x", "x"], {}, "twice"),
        ("x", {"levels": {"q": 1}}, "In levels"),
        ("x", {"levels": {"x": "high"}}, "finite number"),
        ("x", {"progress": "yes"}, "progress must"),
    ],
)
def test_bad_input_is_refused(rings, wanted, options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.observe(RING, rings, wanted, **options)


def test_a_notebook_gets_equations_as_text_and_a_bar(rings, capsys):
    shown = bs.Model(RING.field, ["x", "y"], RING.params, RING.box, name="<b>", equations=["x' = a < b"])._repr_html_()
    assert "x&#x27; = a &lt; b" in shown and "<b>&lt;b&gt;</b>" in shown and "radius = 1" in shown
    assert "def _ring(" in RING._repr_html_()
    bs.sweep(RING, samples=4, progress=True)
    bs.observe(RING, rings, "x", progress=True)
    first, second, _ = (line.rpartition("\r")[2] for line in capsys.readouterr().err.split("\n"))
    assert first.startswith(f"[{'#' * 24}] 4 of 4 trajectories") and "3 of 3 oscillations" in second
