import codecs
import pickle
from pathlib import Path

import numpy as np
import pytest
from reading import rates, refused, written

import basinscope as bs
from basinscope.models.system import system_of

TEXT = """\
name = "Prédateur"
notes = '''
[equations]
x = a decoy'''
populations = ["x", "y"]  # densité
[parameters]
r = 1.5
K = "8/2"
d = -0.5
[definitions]
eaten = "f(x)*y"
"f(u)" = "u/(1 + u)"
[equations]
x = "r*x*(1 - x/K) - eaten"
y = "eaten + d*y"
[box]
x = [0, 4]
y = [
  0, "2*pi",
]
[start]
x = 1
"""


def test_a_file_gives_its_model(tmp_path):
    model = bs.load_model(written(tmp_path, "m.toml", TEXT))
    assert (model.name, model.states, model.populations) == ("Prédateur", ("x", "y"), ("x", "y"))
    assert (model.params, model.start) == ({"r": 1.5, "K": 4, "d": -0.5}, {"x": 1})
    assert model.box == {"x": (0, 4), "y": (0, 2 * np.pi)}
    assert rates(model, [1, 3]) == pytest.approx([1.125 - 1.5, 0])
    assert model.equations[1:] == ("y' = eaten + d*y", "eaten = f(x)*y", "f(u) = u/(1 + u)")


SAVED = {
    "utf-8 with a mark": TEXT.encode("utf-8-sig"),
    "two marks": codecs.BOM_UTF8 + TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "utf-16 bare": TEXT.encode("utf-16-le"),
    "utf-16 big bare": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "windows": TEXT.replace("r*x", "r×x").replace("- eaten", "– eaten").replace("\n", "\r\n").encode("cp1252"),
    "cyrillic comment": TEXT.encode() + "# хищник".encode("cp1251"),
    "old mac": TEXT.replace("\n", "\r"),
    "dos end": TEXT + "\x1a",
    "pasted signs": TEXT.replace("-", "−").replace("*", "·"),
    "pasted spaces": TEXT.replace(" ", "\u00a0").replace("r*", "r\u200b*"),
    "curly quotes": TEXT.replace('"eaten + d*y"', "“eaten + d*y”").replace('"x"', "‘x’"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_gives_the_same_model(tmp_path, form):
    model = bs.load_model(written(tmp_path, "saved.TOML", SAVED[form]))
    assert model == bs.load_model(written(tmp_path, "clean.toml", TEXT))
    assert model.name == "Prédateur"


def test_a_guessed_code_page_is_stated_where_it_matters(tmp_path, caplog):
    bs.load_model(written(tmp_path, "m.toml", SAVED["cyrillic comment"]))
    assert not caplog.text
    bs.load_model(written(tmp_path, "m.toml", SAVED["windows"]))
    assert "line 1: The file is not UTF-8" in caplog.text


def test_any_name_may_be_used(tmp_path):
    names = ["lambda", "gamma", "beta", "E", "I", "N", "S", "e", "pi", "exp", "T", "β", "μ", "θ_1", "basin", "name_"]
    parameters = "\n".join(f"{name} = {2**i}" for i, name in enumerate(names))
    text = f'[parameters]\n{parameters}\n[equations]\nξ = "{"+".join(names)} + µ*exp(ξ)"\n[box]\nξ = [0, 1]'
    model = bs.load_model(written(tmp_path, "m.toml", text))
    assert (list(model.params), model.states) == (names, ("ξ",))
    assert rates(model, [0]) == [2 ** len(names) - 1 + model.params["μ"]]


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("x/K", "x/k", 14, "Unknown symbol 'k'. Did you mean 'K'?"),
        ("d*y", "2y", 15, "write '2*y'"),
        ("1 + u", "1 + v", 12, "Unknown symbol 'v'"),
        ('y = "eaten + d*y"', "", 5, "'y' has no equation"),
        ('"eaten + d*y"', "eaten + d*y", 15, "formulas in quotes"),
        ('y = "eaten', "y' = \"eaten", 15, "only the state on the left"),
        ('y = "eaten', 'dy/dt = "eaten', 15, "only the state on the left"),
        ("x = [0, 4]", "", 14, "'x' has no range"),
        ("x = [0, 4]", "x = [4, 0]", 17, "is empty"),
        ("x = [0, 4]", "x = [-1, 4]", 17, "never negative"),
        ("x = [0, 4]", "x = [0, 4,5]", 17, "must be [low, high]"),
        ("r = 1.5", "r = 1,5", 7, "decimals with a point"),
        ("r = 1.5", "r = nan", 7, "finite number"),
        ("r = 1.5", "r = true", 7, "finite number"),
        ("r = 1.5", 'r = "2*K"', 7, "cannot use 'K'"),
        ("r = 1.5", "r = 1\nr = 2", 8, "each name once"),
        ("r = 1.5", "x = 1", 14, "already a parameter, on line 7"),
        ("r = 1.5", "t = 1", 7, "is time"),
        ("r = 1.5", '"r 0" = 1', 7, "cannot name a parameter"),
        ("r = 1.5", 'angles = ["x"]', 7, "Move it to the top"),
        ("[parameters]", "[paramters]", 6, "Did you mean 'parameters'?"),
        ('"f(x)*y"', '"eaten"', 11, "in terms of itself"),
        ('"f(u)"', '"f(u, u)"', 12, "each argument once"),
        ("x = 1\n", "x = -1\n", 22, "below 0"),
        ('name = "Prédateur"', 'forcing_period = "x"', 1, "cannot depend on t or on a state"),
        ('name = "Prédateur"', 'forcing_period = "d"', 1, "must be positive"),
        ("r = 1.5", "r = " + "[" * 5000, None, "nested too deeply"),
        ("# densité", "#" * 2**20, None, "limit of 1 MiB"),
        ("# densité", "\0", None, "not a text file"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_error_names_file_line_and_cause(tmp_path, old, new, line, words):
    path = written(tmp_path, "m.toml", TEXT.replace(old, new))
    with refused(path, line, words):
        bs.load_model(path)


def test_what_is_no_model_file_is_refused(tmp_path):
    (tmp_path / "folder.toml").mkdir()
    for path, words in [
        (tmp_path / "absent.toml", "no such file"),
        (tmp_path / "folder.toml", "Cannot read it"),
        (written(tmp_path, "empty.toml", ""), "no equations"),
        (written(tmp_path, "cut.toml", TEXT.encode("utf-16")[:-1]), "cut short"),
        (written(tmp_path, "m.docx", TEXT), "must end in .toml, .ode or .py"),
    ]:
        with refused(path, None, words):
            bs.load_model(path)
    with pytest.raises(bs.InputError, match="Did you mean 'kleptoparasitism'"):
        bs.load_model("cleptoparasitism")
    with pytest.raises(bs.InputError, match="not NoneType"):
        bs.load_model(None)


def test_the_caller_overrides_the_file_and_the_model_pickles(tmp_path):
    path = written(tmp_path, "m.toml", TEXT)
    model = bs.load_model(path, box={"x": (-1, 9)}, populations=["y"], forcing_period="2*pi/r")
    path.unlink()
    copy = pickle.loads(pickle.dumps(model))
    assert copy == model
    assert (copy.box, copy.populations) == ({"x": (-1, 9), "y": (0, 2 * np.pi)}, ("y",))
    assert system_of(copy).period(np.array([2.0, 0, 0])) == pytest.approx(np.pi)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"box": {"X": (0, 1)}}, "Did you mean 'x'"),
        ({"box": [(0, 1)]}, "must be a dict"),
        ({"box": {"x": 1}}, "needs a range"),
        ({"populations": 3}, "as a list"),
        ({"forcing_period": "2*pi/omega"}, "Unknown symbol 'omega'"),
    ],
)
def test_bad_overrides_are_refused(changes, words):
    with pytest.raises(bs.InputError, match=words):
        bs.load_model("kleptoparasitism", **changes)


def test_the_literature_files_hold_the_published_equations():
    x, y, z, w = 0.3, 0.7, 1.1, 0.2
    f, g = 5 * x / (1 + 3 * x), 0.1 * y / (1 + 2 * y)
    m, n = (1 + np.tanh((x + 0.01) / 0.15)) / 2, (1 + np.tanh((x - 0.1) / 0.145)) / 2
    r1, r2, r3 = 0.1631021 * x * y * z, 2500 * z**2, 0.046875 * x * y * w
    expected = {
        "pendulum": [y, -0.1 * y + 0.5 - np.sin(x)],
        "duffing": [y, -0.08 * y - x**3 + 0.2 * np.cos(2)],
        "lorenz": [10 * (y - x), 28 * x - y - x * z, x * y - 8 / 3 * z],
        "rossler": [-y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)],
        "hastings_powell": [x * (1 - x) - f * y, f * y - g * z - 0.4 * y, g * z - 0.01 * z],
        "slow_passage": [0.8 * x * (1 - x / 15) - 2.5 * x * y / (x + 1), 1.25 * x * y / (x + 1) - 0.4 * y],
        "oregonator": [77.27 * (y + x - x * y - 8.375e-6 * x**2), (z - y - x * y) / 77.27, 0.161 * (x - z)],
        "peroxidase": [
            -r1 - r3 + 0.7167 - 0.1175 * x,
            -r1 - r3 + 0.5,
            r1 - r2 + 2 * r3 - 20 * z + 0.001,
            -r3 + r2 - 1.104 * w,
        ],
        "harvesting": [3 * x * (1 - x) - x * y - 0.5 * (1 - np.exp(-5 * x)), -y + 3 * x * y],
        "morris_lecar": [
            0.05 - 0.5 * (x + 0.5) - 2 * y * (x + 0.7) - m * (x - 1),
            1.15 * (n - y) * np.cosh((x - 0.1) / 0.29),
        ],
    }
    for name, values in expected.items():
        model = bs.load_model(Path(__file__).parents[2] / "data" / "literature" / f"{name}.toml")
        assert rates(model, [x, y, z, w], t=2) == pytest.approx(values, rel=1e-12), name
