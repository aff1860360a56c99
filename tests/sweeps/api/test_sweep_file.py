import pytest
from reading import refused, written

import basinscope as bs
from basinscope.analysis.attractors.settings import Settings
from basinscope.sweeps.api.spec import read_sweep_file
from basinscope.sweeps.planning.plan import plan_of

TEXT = """\
model = "kleptoparasitism"
rtol = 1e-7
[params]
mu1 = "3/10"
mu2 = [0.1, 0.2]
[initial]
x = 5
y = { from = 0.01, to = 1, points = 3, scale = "log" }
[initial.z]
from = 0
to = 2
points = 5
"""


@pytest.mark.parametrize("content", [TEXT, TEXT.replace("-", "−").replace("\n", "\r\n").encode("utf-16")])
def test_a_file_gives_the_arguments_of_sweep(tmp_path, content):
    model, arguments = read_sweep_file(written(tmp_path, "s.toml", content))
    assert model == bs.load_model("kleptoparasitism")
    assert (set(arguments), arguments["rtol"]) == ({"params", "initial", "rtol"}, 1e-7)
    assert (arguments["params"]["mu1"], list(arguments["params"]["mu2"])) == (0.3, [0.1, 0.2])
    assert arguments["initial"]["x"] == 5
    assert arguments["initial"]["y"] == pytest.approx([0.01, 0.1, 1])
    assert list(arguments["initial"]["z"]) == [0, 0.5, 1, 1.5, 2]


def test_numbers_may_stand_in_quotes_and_rows_may_have_labels(tmp_path):
    text = 'model = "kleptoparasitism"\nsamples = "64"\nseed = "2^3"\nrtol = "1e-7"\nmax_steps = " 5000"\n'
    text += 'params = [{ name = "low", mu1 = 0.1 }]\n[initial]\nx = { from = 1, to = 2, points = "3" }'
    arguments = read_sweep_file(written(tmp_path, "s.toml", text))[1]
    assert arguments.pop("initial")["x"].tolist() == [1, 1.5, 2]
    assert arguments == {"samples": 64, "seed": 8, "rtol": 1e-7, "max_steps": 5000, "params": [{"mu1": 0.1}]}


def test_paths_are_relative_to_the_file_and_the_model_may_be_changed(tmp_path):
    (tmp_path / "in").mkdir()
    written(tmp_path / "in", "m.ode", "x'=a-x\ny'=1\npar a=1")
    written(tmp_path / "in", "sets.csv", "a;\n0,5;\n2;")
    text = "model = 'in\\m.ode'\nparams = 'in/sets.csv'\ninitial = [[1, 2], {y = 4}]\nangles = ['y']\n"
    model, arguments = read_sweep_file(written(tmp_path, "s.toml", text + "forcing_period = 3\n[box]\nx = [0, 7]"))
    assert (model.box["x"], model.angles, model.forcing_period) == ((0, 7), ("y",), 3)
    plan = plan_of(model, arguments["params"], arguments["initial"], None, 0, Settings())
    assert (plan.grid.thetas().tolist(), plan.starts.listed.tolist()) == ([[0.5], [2]], [[1, 2], [0, 4]])


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("klepto", "clepto", 1, "Did you mean 'kleptoparasitism'?"),
        ('model = "kleptoparasitism"', "", None, "No model is named"),
        ('"kleptoparasitism"', '"C:\\Users\\m.ode"', 1, "forward slashes"),
        ("rtol = 1e-7", "sample = 5", 2, "Did you mean 'samples'?"),
        ("rtol = 1e-7", "samples = 0", 2, "at least 1"),
        ("rtol = 1e-7", 'samples = "6.5"', 2, "whole number"),
        ("rtol = 1e-7", "rtol = 2", 2, "between 0 and 1"),
        ("rtol = 1e-7", "solver = 'tsit'", 2, "Did you mean 'tsit5'?"),
        ("mu1 =", "mu_1 =", 4, "Did you mean 'mu1'?"),
        ('mu1 = "3/10"', "samples = 64", 4, "Move it to the top"),
        ("[0.1, 0.2]", "[]", 5, "is empty"),
        ("[0.1, 0.2]", "[0.1, 0.1]", 5, "twice"),
        ("x = 5", "x = -5", 7, "below 0"),
        ("from = 0.01", "from = 0", 8, "log scale"),
        ('"log"', '"logarithmic"', 8, "Did you mean 'log'?"),
        ("points = 3", "points = 1e12", 8, "at most 10,000,000"),
        ("points = 3", "points = 2.5", 8, "whole number"),
        ("points = 3", "points = 1", 8, "One point"),
        ("points = 5", "", 9, "lacks 'points'"),
        ("points = 5", "step = 5", 12, "Unknown key 'step'"),
    ],
)
def test_an_error_names_file_line_and_cause(tmp_path, old, new, line, words):
    path = written(tmp_path, "s.toml", TEXT.replace(old, new))
    with refused(path, line, words):
        read_sweep_file(path)
