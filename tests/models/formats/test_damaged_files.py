"""However a file is damaged, a reader gives a result or an error that names the file."""

import os
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import seeded, written

import basinscope as bs
from basinscope.models.table import read_table
from basinscope.sweeps.api.spec import read_sweep_file

EXAMPLES = int(os.environ.get("BASINSCOPE_EXAMPLES", 120))
MODEL = """name = "m"\npopulations = ["x"]\nforcing_period = "2/a"\n[parameters]\na = 1\n[definitions]\n"f(u)" = "a*u"
[equations]\nx = "f(x) - x^2"\n[box]\nx = [0, 1]\n[start]\nx = 0.5\n"""
FILES = {
    "m.toml": (bs.load_model, MODEL),
    "m.ode": (bs.load_model, "x'=f(x)-q*x\nf(u)=a*cos(t)+u\npar a=1, b=2\naux q=b\ninit x=1\n@ dt=1\ndone"),
    "n.ode": (
        bs.load_model,
        "table w % 3 0 2 a*t\nspecial k=conv(even,2,1,w,u0)\nwiener z\npar a=1[0,2],s=0\n%[0..1]\n"
        "u[j]'=k([j])-sum(0,1)of(shift(u0,i'))*w(u[j])+s*z\n%\nu[0..1](0)=[j+1]/2",
    ),
    "t.csv": (lambda path: read_table(path, ["x", "y"]), 'title\nx;y\n0,5;"1"\n2;3e1\n'),
    "s.toml": (
        read_sweep_file,
        'model = "base.toml"\nsamples = 4\nsolver = "auto"\ninitial = [{x = 1}]\n[box]\nx = [0, 2]\n'
        '[params]\na = { from = 1, to = 2, points = 3, scale = "log" }\n',
    ),
}
PIECES = [*"\n\"'=,;.()[]{}#@\\-/^ xt0β−²\0", "", "[]", "{}", "[[1]]", "{a=1}", "true", "nan", "1e308", "-1", '""']
PIECES += ["1979-05-27", '"t"', '"x"', '["x", 1]', "9" * 400, "\n[[box]]\n", "\ninit ", "\npar ", " fold=x"]


@pytest.mark.parametrize("name", FILES)
@seeded(EXAMPLES)
@given(
    edits=st.lists(
        st.tuples(st.integers(0, 999), st.sampled_from(PIECES) | st.text(max_size=2)), min_size=1, max_size=2
    ),
    whole_values=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8", "utf-16", "cp1252"]),
)
@pytest.mark.long
def test_damage_never_escapes_as_another_error(tmp_path, name, edits, whole_values, encoding):
    read, text = FILES[name]
    written(tmp_path, "base.toml", MODEL)
    tokens = re.findall(r'(?<== )(?:"[^"]*"|\[.*\]|\{.*\})|\w+|\W' if whole_values else r"\w+|\W", text)
    places = [i for i in range(len(tokens)) if not whole_values or "=" in tokens[max(0, i - 2) : i]] or [0]
    for place, piece in edits:
        tokens[places[place % len(places)]] = piece
    try:
        assert read(written(tmp_path, name, "".join(tokens).encode(encoding, "replace")))
    except bs.InputError as error:
        assert str(error).startswith(str(tmp_path)) or "base.toml" not in tokens
        assert len(str(error)) < 2000


@pytest.mark.parametrize("name", FILES)
@seeded(40)
@given(start=st.sampled_from([b"", b"\xff\xfe", b"\xfe\xff", b"\xef\xbb\xbf"]), data=st.binary(max_size=30))
def test_stray_bytes_are_refused_by_file(tmp_path, name, start, data):
    path = written(tmp_path, name, start + data)
    with pytest.raises(bs.InputError, match=re.escape(str(path))):
        FILES[name][0](path)
