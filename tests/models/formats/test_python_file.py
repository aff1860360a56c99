import importlib
import pickle
import sys

import numpy as np
import pytest
from reading import rates, refused, written

import basinscope as bs
from basinscope.models.system import system_of

TEXT = """\
import jax.numpy as jnp
import basinscope as bs

def loss(x):
    return jnp.square(x)

def logistic(t, y, p):
    return [p["r"] * y[0] - loss(y[0])]

slow = bs.Model(logistic, ["n"], {"r": 1.0}, {"n": (0, 2)})
if __name__ == "__main__":
    raise SystemExit("not for loading")
"""
SECOND = 'fast = bs.Model(logistic, ["n"], {"r": 5.0}, {"n": (0, 9)}, forcing_period=lambda p: 1 / p["r"])\n'


def test_the_only_model_is_taken_and_may_be_changed(tmp_path):
    model = bs.load_model(written(tmp_path, "m.py", TEXT.encode("utf-16")), box={"n": (0, 7)}, forcing_period="2*r")
    assert (model.name, model.box, rates(model, [3])) == ("logistic", {"n": (0, 7)}, [-6])
    assert system_of(model).period(np.array([4.0])) == 8


def test_a_named_model_pickles_without_its_file(tmp_path):
    path = written(tmp_path, "m.py", TEXT + SECOND)
    with refused(path, None, f"Choose one, as in {path}:fast"):
        bs.load_model(path)
    with refused(path, None, "Did you mean 'fast'?"):
        bs.load_model(f"{path}:fats")
    model = bs.load_model(f"{path}:fast")
    path.unlink()
    copy = pickle.loads(pickle.dumps(model))
    assert (copy, rates(copy, [3]), copy.forcing_period({"r": 4})) == (model, [6], 0.25)


def test_a_file_may_import_its_neighbour(tmp_path):
    written(tmp_path, "neighbour_of_a_model.py", "RATE = 4.0")
    before = list(sys.path)
    text = "from neighbour_of_a_model import RATE\n" + TEXT.replace("1.0", "RATE")
    assert bs.load_model(written(tmp_path, "m.py", text)).params == {"r": 4}
    assert sys.path == before


@pytest.mark.parametrize("neighbour", ["constants", "settings.constants"])
def test_each_file_gets_its_own_neighbour_and_the_caller_keeps_its_own(tmp_path, monkeypatch, neighbour):
    for folder, rate in (("caller", 1), ("a", 2), ("b", 3)):
        (tmp_path / folder / "settings").mkdir(parents=True)
        written(tmp_path / folder, neighbour.replace(".", "/") + ".py", f"RATE = {rate}")
        written(tmp_path / folder, "m.py", f"import {neighbour}\n" + TEXT.replace('p["r"]', f"{neighbour}.RATE"))

    def load(*folders):
        models = [bs.load_model(tmp_path / folder / "m.py") for folder in folders]
        return [float(rates(model, [1])[0]) + 1 for model in (*models, pickle.loads(pickle.dumps(models[0])))]

    assert load("a", "b") == [2, 3, 2] and neighbour not in sys.modules
    monkeypatch.syspath_prepend(tmp_path / "caller")
    own = importlib.import_module(neighbour)
    written(tmp_path / "a", neighbour.replace(".", "/") + ".py", "RATE = 7")
    try:
        assert load("b", "a") == [3, 7, 3] and sys.modules[neighbour] is own and own.RATE == 1
    finally:
        for name in (neighbour, neighbour.partition(".")[0]):
            sys.modules.pop(name, None)


def test_models_that_a_file_makes_in_a_loop_keep_their_values(tmp_path):
    loop = "models = []\nfor k in (2.0, 3.0):\n"
    loop += "    models.append(bs.Model(lambda t, y, p: k * y, 'n', {}, {'n': (0, 1)}))\n"
    model = bs.load_model(written(tmp_path, "m.py", TEXT + loop + "model = models[0]"), box={"n": (0, 5)})
    assert system_of(model).rhs(0.0, np.ones(1), np.zeros(0)) == 2


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("def loss(x):", "def loss(x)", 4, "not valid Python"),
        ("import jax.numpy", "import jax.nompy", 1, "ModuleNotFoundError"),
        ("jnp.square(x)", "x if x > 0 else 0", 5, "JAX cannot trace"),
        ('p["r"] *', 'p["R"] *', 8, "Did you mean 'r'?"),
        ("(0, 2)", "(2, 0)", 10, "is empty"),
        ("==", "!=", 12, "SystemExit"),
        ("slow = ", "", None, "defines no Model"),
    ],
)
def test_an_error_names_file_line_and_cause(tmp_path, old, new, line, words):
    path = written(tmp_path, "m.py", TEXT.replace(old, new))
    with refused(path, line, words):
        bs.load_model(path)
