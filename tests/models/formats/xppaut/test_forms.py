"""Arrays, sums, tables, network sums, noise and the smaller forms. Values are XPPAUT's, or worked out by hand."""

import pickle
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from reading import rates, refused, written

import basinscope as bs

CASES = Path(__file__).parents[3] / "data" / "ode"
EVIDENT = {  # where XPPAUT does not do what was meant: the start, the field there, and what the warnings say
    "differs-fraction": ([0.25], [-2 / 3], [r"line 3: b=8/3 .* reads 8\.", r"line 4: .* starts it at 1\."]),
    "differs-par-formula": ([3], [-3], [r"line 3: .* reads 0\.5\."]),
    "differs-zero-over-zero": ([0], [2], []),
    "start-on-par-line": ([3], [-5], [r"line 5: .* starts it at 0\."]),
    "start-square-brackets": ([3], [-5], [r"line 3: .* starts it at 0\."]),
}
ROW = np.array([0.3, -1.1, 0.7, 2.0, 0.2])


def loaded(folder, text):
    return bs.load_model(written(folder, "m.ode", text))


@pytest.mark.parametrize("path", sorted(CASES.glob("*.ode")), ids=lambda path: path.stem)
def test_each_case_has_the_start_and_field_that_xppaut_gives_it(path, caplog):
    from_xppaut = re.match(r".*start \((.*?)\), field there \((.*?)\)", path.read_text()).groups()
    start, field, warnings = EVIDENT.get(path.stem, (*(np.array(s.split(","), float) for s in from_xppaut), []))
    model = bs.load_model(path)
    assert list(model.start.values()) == pytest.approx(start)
    assert rates(model, start) == pytest.approx(field, rel=2e-6)
    assert [bool(re.search(warning, caplog.text)) for warning in warnings] == [True] * caplog.text.count("XPPAUT ")


def test_encodings_and_line_ends_change_nothing(tmp_path):
    text = "# Größe\ntable g g.tab\n%[1..2]\nu[j]'=g(u[j]) \\\n -sum(0,1)of(shift(u1,i'))\n%\ninit u[1..2]=.[j]\ndone\n"
    models = []
    for encoding, end in [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]:
        written(tmp_path, "g.tab", end.join("3 0 2 1 5 2".split()).encode(encoding))
        models.append(loaded(tmp_path, text.replace("\n", end).encode(encoding)))
    assert all(model == models[0] and model.start == {"u1": 0.1, "u2": 0.2} for model in models)
    assert rates(models[0], [0.5, 1.5]) == pytest.approx([1, 1.5])


def test_spellings_of_arrays(tmp_path, caplog):
    model = loaded(
        tmp_path,
        "par a[1...3]=[j]\nv[3..1]'=a[j]*[j*2]+[j-2]^2-v[2]\ndw[0..1]/dt=[2*j+1]\naux z[1..3]=v[j]\n"
        "v[1..3](0)=[j]*a2\ninit v2=9\ninit w[0..0]=4, w[1..1]=5\n% a comment on [0..1]\n",
    )
    assert model.params == {"a1": 1, "a2": 2, "a3": 3}
    assert list(model.start.items()) == [("v3", 6), ("v2", 9), ("v1", 2), ("w0", 4), ("w1", 5)]
    assert rates(model, [0, 1, 0, 0, 0]) == pytest.approx([18, 7, 2, 1, 3])
    for words in (
        "line 3: [2*j+1] is read as 1. XPPAUT reads 2",
        "line 6: The start of v2 is read as 9",
        "line 7: Every",
    ):
        assert caplog.text.count(words) == 1


def test_shift_counts_along_states_then_quantities_or_along_constants(tmp_path):
    text = "par a=2\nnumber b=3\n!c=a*b\npar n=2\nfirst=shift(x,3)\n"
    text += "x'=first\ny'=sum(0,n)of(f(i'))\nq=10*y\nf(k)=shift(a,k)*i'"
    model = loaded(tmp_path, text)
    assert rates(model, [1, 7], a=5) == pytest.approx([70, 3 + 2 * 15])
    with pytest.raises(bs.InputError, match="'n' cannot be swept.*range of a sum on line 7"):
        bs.sweep(model, {"n": [1, 2]}, samples=2)


def test_a_formula_table_follows_its_parameters_and_goes_on_straight(tmp_path):
    model = loaded(tmp_path, "table g % 5 0 4 f(1)\nf(s)=s*a*t^2\npar a=1\nx'=g(x)-x^3")
    for x, expected in {-1: -1, 1.5: 2.5, 2: 4, 5: 23}.items():
        assert rates(model, [x], a=3) == pytest.approx([3 * expected - x**3])


@pytest.mark.parametrize(("letter", "middle", "first"), [("", 4.5, 0.5), ("i", 1, 0), ("s", 1.5**3, 0.5)])
def test_a_file_table_is_interpolated_as_its_first_letter_says(tmp_path, letter, middle, first):
    written(tmp_path, "g.tab", f"{letter}4\n0\n3\n0\n1\n8 a remark\n27\n")
    model = pickle.loads(pickle.dumps(loaded(tmp_path, "table g g.tab\nx'=-g(x)")))
    field = jax.jit(jax.vmap(lambda x: model.field(0.0, [x], {})[0]))
    with jax.enable_x64():
        assert -np.array(field(np.array([1.5, 0.5, -2, 4]))) == pytest.approx([middle, first, -2, 46])


def test_only_files_beside_the_model_are_read(tmp_path):
    (folder := tmp_path / "model").mkdir()
    outside = written(tmp_path, "g.tab", "2\n0\n1\n0\n1\n")
    (folder / "link.tab").symlink_to(outside)
    for line in ("table g ../g.tab", f"table g {outside}", "table g link.tab", "#include ../g.tab"):
        with refused(folder / "m.ode", 2, "not in the model's folder"):
            loaded(folder, f"x'=-x\n{line}")
    with refused(folder / "m.ode", 1, "includes itself"):
        loaded(folder, "#include m.ode")
    with refused(written(folder, "g.tab", "5\n0\n1\n0\n"), None, "cut short"):
        loaded(folder, "table g g.tab")
    written(folder, "more.inc", "par a=2\n#done\npar b=1")
    assert loaded(folder, "#include more.inc\nx'=-a*x").params == {"a": 2}


def _windows(mode):
    return np.lib.stride_tricks.sliding_window_view(np.pad(ROW, 2, mode), 5)


WEIGHTS = np.arange(1.0, 16)
PARTNERS = ROW[2 * np.arange(10) % 5].reshape(5, 2)
NETWORKS = {
    "conv(even,5,2,w,u0)": _windows("reflect") @ WEIGHTS[:5],
    "conv(0,5,2,w,q0)": _windows("constant") ** 2 @ WEIGHTS[:5],
    "conv(periodic,5,2,w,u0)": _windows("wrap") @ WEIGHTS[:5],
    "fconv(p,5,2,w,u0,q0,f)": (_windows("wrap") - 3 * ROW[:, None] ** 2) @ WEIGHTS[:5],
    "fftcon(periodic,5,w,u0)": _windows("wrap") @ WEIGHTS[4::-1],
    "fftcon(0,5,w,u0)": np.convolve(ROW, WEIGHTS[:10])[5:10],
    "sparse(5,2,w,c,u0)": (WEIGHTS[:10].reshape(5, 2) * PARTNERS).sum(axis=1),
    "fsparse(5,2,w,c,u0,u0,f)": (WEIGHTS[:10].reshape(5, 2) * (PARTNERS - 3 * ROW[:, None])).sum(axis=1),
    "mmult(5,3,w,u0)": [*WEIGHTS.reshape(3, 5) @ ROW, 0, 0],
    "fmmult(5,3,w,u0,u0,f)": [*(WEIGHTS.reshape(3, 5) * (ROW - 3 * ROW[:3, None])).sum(axis=1), 0, 0],
    "findext(0,5,1,u0)": [2, 3, -1.1, 1, 0],
    "interp(0,4,u0)": [*ROW[:4], 0],
}


@pytest.mark.parametrize("special", NETWORKS)
def test_network_sums(tmp_path, special):
    text = f"table w % 15 1 15 a*t\ntable c % 10 0 9 mod(2*t,5)\npar a=2\nspecial k={special}\nf(p,r)=p-3*r\n"
    path = written(tmp_path, "m.ode", text + "q[0..4]=u[j]^2\nu[0..4]'=k([j])")
    model = bs.load_model(path, box={f"u{i}": (-3, 3) for i in range(5)})
    assert rates(model, ROW, a=1) == pytest.approx(NETWORKS[special])


@pytest.mark.parametrize("noise", ["s*w", "w*x*sqrt(2*s/a)", "if(s>0)then(w)else(0)"])
def test_white_noise_leaves_the_drift_and_can_be_switched_on(tmp_path, noise):
    model = pickle.loads(pickle.dumps(loaded(tmp_path, f"wiener w\npar s=0,a=2\nx'=1-a*x+{noise}")))
    assert rates(model, [3]) == pytest.approx([-5])
    assert bs.equilibria(model, {"s": 0.1}).point.values.ravel() == pytest.approx([0.5])


def test_a_state_that_noise_turns_negative_is_no_population(tmp_path):
    text = "wiener w\npar s={}\nx'=-x+s*w\ny'=-y+s*y*w\ninit x=1,y=1"
    model = loaded(tmp_path, text.format(1))
    assert model.populations == ("y",) and model.box["x"][0] < 0 and "Ito" in model.notes
    assert "will not take x below 0" in loaded(tmp_path, text.format(0)).notes


@pytest.mark.parametrize(
    "noise", ["s*w^2", "sin(w)*x*sqrt(2*s/a)", "normal(0,s)", "(ran(1)-.5)*s", "if(s>0)then(w*w)else(0)"]
)
def test_other_noise_that_is_switched_off_loads_and_stays_off(tmp_path, noise):
    model = pickle.loads(pickle.dumps(loaded(tmp_path, f"wiener w\npar s=0,a=2\nx'=1-a*x+{noise}")))
    assert rates(model, [3]) == pytest.approx([-5]) and "s=0" in model.notes
    for call in (
        lambda: bs.sweep(model, {"s": [0, 0.1]}, samples=2),
        lambda: bs.equilibria(model, {"s": 0.1}),
        lambda: bs.bifurcations(model, "s", (0, 1)),
    ):
        with pytest.raises(bs.InputError, match="'s' cannot be swept.*noise"):
            call()
    with refused(tmp_path / "m.ode", 1 if "w" in noise else 3, "Noise"):
        loaded(tmp_path, f"wiener w\npar s=.1,a=2\nx'=1-a*x+{noise}")


def test_the_old_format_with_quantities_and_functions(tmp_path):
    model = loaded(
        tmp_path, "3\nvar x=1, y=2\nfixed q\np a=2\nu f 2 arg1-a*arg2\na e\no f(x,q)\no -y*q\no x*y\no x+y\nd"
    )
    assert (model.start, rates(model, [1, 2]).tolist()) == ({"x": 1, "y": 2}, [-3, -4])


def test_smaller_forms(tmp_path, caplog):
    text = (
        "prm k-1=2, g.L=3mV, h=k2 (ms) % remark\ndrive it harder\nx'=k-1*g.L-x+mod(x,m)+heav(t-off-h)\npar m=3,off=inf"
    )
    model = loaded(tmp_path, "par k2=5[1,9]\n" + text + "\ny'=-y\ny(0)=1+ran(1)")
    assert model.params == {"k2": 5, "k-1": 2, "g.L": 3, "h": 5, "m": 3} and 1 < model.start["y"] < 2
    assert [rates(model, [-4, 0], m=m)[0] for m in (3, -3)] == [12, 6]
    assert not model.field.reads("time")
    assert "line 1: '5[1,9]' is read as 5. XPPAUT reads 51" in caplog.text and "XPPAUT stops reading" in caplog.text
