"""Every subcommand, as it is typed."""

import contextlib
import csv
import io
import json
import re
import shlex
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import xarray as xr
from normal_form import FOLD, TEXT

import basinscope as bs
from basinscope.cli import run
from basinscope.cli.app import app

ROOT = Path(__file__).parents[2]
MAP = "sweep toy.toml -i x=-1:2:8 -i u=0.1:1:4:log -i v=0"  # three of the eight x lie below 0
COMMANDS = [command.callback for command in app.registered_commands]


class Answer(NamedTuple):
    status: int
    out: str
    err: str


def typed(line):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        status = run(shlex.split(line))
    return Answer(status, out.getvalue(), err.getvalue())


def printed(line):
    answer = typed(line)
    assert answer.status == 0, answer.err
    return answer.out


def parsed(line):
    return json.loads(printed(f"{line} --json"), parse_constant=pytest.fail)


def cells(text):
    return [re.split(r"\s{2,}", line) for line in text.splitlines()]


def is_png(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


@pytest.fixture(scope="module", autouse=True)
def first(tmp_path_factory):
    """Work in a folder with the model and two of its sweeps. Gives what the first sweep printed."""
    with contextlib.chdir(tmp_path_factory.mktemp("command")):
        Path("toy.toml").write_text(TEXT)
        Path("spec.toml").write_text('model = "toy.toml"\nsamples = 16\n[params]\na = [-1.0, 0.0, 1.0]\nb = 7\n')
        Path("starts.csv").write_text("v;u;x\n0;0,5;-0,5\n0;0,5;1,5\n")
        Path("sets.csv").write_text("a,c\n-1,-2\n1,-3\n")
        printed("sweep spec.toml -p b=1 -o line.zarr")
        yield typed(f"{MAP} -o map.zarr --figure map.png")


def test_a_sweep_ends_with_a_table_and_keeps_its_remarks_apart(first):
    assert first.status == 0 and is_png("map.png")
    assert first.out.startswith("toy: 32 starts; initial v = 0\n")
    assert {tuple(row[2:4]) for row in cells(first.out) if "spiral" in "".join(row)} == {
        ("37.5%", "-1"),
        ("62.5%", "1"),
    }
    assert "Every start reached an attractor." in first.out and " \n" not in first.out
    assert "Sweeping 32 trajectories" in first.err and "Wrote map.png" in first.err


def test_show_and_a_repeated_sweep_print_the_same(first):
    again = typed(f"{MAP} -o map.zarr")
    assert again.out == printed("show map.zarr") == first.out
    assert typed(f"{MAP} --quiet").err == ""
    assert "Nothing will be stored" in typed(MAP).err


def test_json_has_the_attractors():
    found = parsed("show map.zarr")
    assert {round(a["state_mean"]["x"], 9): a["fraction"] for a in found["attractors"]} == {-1: 3 / 8, 1: 5 / 8}
    assert {(a["kind"], a["period"]) for a in found["attractors"]} == {("spiral", None)}
    assert (found["starts"], found["fraction_unresolved"], found["progress"]) == (32, 0, 1)


def test_options_take_precedence_over_a_sweep_file():
    found = parsed("show line.zarr")
    assert found["fixed_params"] == {"b": 1, "c": -1} and (found["points"], found["starts"]) == (3, 16)
    assert [a["params"]["a"] for a in found["attractors"]] == [-1, 0, 0, 1]
    assert len(parsed("show line.zarr -s a=0.1")["attractors"]) == 2


def test_lists_come_from_spreadsheets_and_are_shown_by_their_values():
    found = parsed("sweep spec.toml --starts starts.csv -p a=0 -p b=1")
    assert [a["fraction"] for a in found["attractors"]] == [0.5, 0.5]
    summary = cells(printed("sweep toy.toml --param-sets sets.csv --samples 8"))
    wilson = f"{2 / (2 + 1.959964**2):.1%} to 100%"  # for 2 of 2
    assert ["spiral", "2", "100%", wilson, "-1 to 1", "-3 to -2"] in summary


def test_starts_without_an_attractor_are_reported():
    text = printed("sweep toy.toml -i x=-1,0,1,2 -i u=1 -i v=0")
    assert "25% unresolved" in text and "Every start" not in text


def test_a_dry_run_writes_nothing():
    assert parsed("sweep spec.toml -o dry.zarr --dry-run")["trajectories"] == 48
    assert not Path("dry.zarr").exists()


@pytest.mark.parametrize(
    ("arguments", "title"),
    [("map.zarr", "Basins"), ("line.zarr", "Basin sizes"), ("line.zarr --kind atlas", "Regimes")]
    + [("line.zarr -s a=0", "Basins"), ("line.zarr -x u -y x", "Basins")],
)
def test_plot_picks_the_figure_that_suits(arguments, title):
    printed(f"plot {arguments} -o chosen.svg")
    assert f"{title} of toy" in Path("chosen.svg").read_text("utf-8")


def test_files_are_named_after_the_store():
    for line in ("plot line.zarr/", "report line.zarr", "export line.zarr", "export line.zarr -o line.nc"):
        printed(line)
    assert is_png("line.png") and "toy" in Path("line.html").read_text("utf-8")
    assert len(Path("line.csv").read_text("utf-8").splitlines()) == 1 + 4
    assert xr.load_dataset("line.nc")["n_attractors"].values.tolist() == [1, 2, 1]


def test_resilience():
    for attractor in parsed("resilience map.zarr --shocks toy.toml --scale 1 --rays 16")["attractors"]:
        assert (attractor["return_time"], attractor["shock_size"]) == pytest.approx((1, 1), rel=0.01)
    assert "return time" in printed("resilience line.zarr")


def test_simulate():
    line = "simulate toy.toml -i x=0.5 -i u=0 -i v=0 -t 2 --points 5"
    exact = (1 + 3 * np.exp(-2 * np.linspace(0, 2, 5))) ** -0.5
    assert f"({exact[-1]:.6g}, 0, 0)" in printed(f"{line} -o run.csv --figure run.png --portrait orbit.png")
    rows = csv.DictReader(Path("run.csv").read_text().splitlines())
    assert [float(row["x"]) for row in rows] == pytest.approx(exact)
    assert np.array(parsed(line)["trajectories"][0]["trajectory"])[:, 0] == pytest.approx(exact)
    assert is_png("run.png") and is_png("orbit.png")


def test_equilibria():
    found = {round(e["point"]["x"], 9): e for e in parsed("equilibria toy.toml")["equilibria"]}
    assert {x: e["stable"] for x, e in found.items()} == {-1: True, 0: False, 1: True}
    assert found[0]["eigenvalues"][0] == pytest.approx({"real": 1, "imag": 0})
    text = printed("equilibria toy.toml --details")
    assert "3 equilibria, 2 stable" in text and "-1 +- 2i, -2" in text and "(1, 4, 9, 10)" in text
    assert "points where it exists" in printed("equilibria toy.toml -p a=-1:1:50 --figure stable.png -o stable.nc")
    assert is_png("stable.png") and xr.load_dataset("stable.nc").sizes["a"] == 50


def test_bifurcations_take_their_range_from_a_store():
    found = parsed("bifurcations toy.toml --over line.zarr --figure diagram.png")
    assert [b["value"] for b in found["bifurcations"]] == pytest.approx([-FOLD, FOLD])
    assert found["range"] == [-1, 1] and is_png("diagram.png")
    assert ["fold", f"{FOLD:.9g}"] in [row[:2] for row in cells(printed("bifurcations toy.toml a=-1:1"))]


@pytest.mark.long
def test_curves():
    (cusp,) = parsed("curves toy.toml a=-1:1 b=-1:1 --figure cusp.png")["special_points"]
    assert cusp["kind"] == "cusp" and cusp["value"] == pytest.approx({"a": 0, "b": 0}, abs=1e-7)
    assert "1 codimension-2 point in a and b" in printed("curves toy.toml a=-1:1 b=-1:1") and is_png("cusp.png")


def test_models():
    assert len(parsed("models")["models"]) == 10 and "kleptoparasitism" in printed("models")
    assert "x' = a + b*x - x^3" in printed("models toy.toml")
    for name, line in (("henon", "y(t+1) = b*x"), ("hutchinson", "x(t - tau)")):
        assert line in printed(f"models {Path(__file__).parents[2] / 'examples' / name}.toml")


def test_a_model_may_come_from_a_python_file():
    Path("own.py").write_text('import basinscope as bs\nm = bs.Model(lambda t, y, p: 2 - y, ["x"], box={"x": (0, 3)})')
    (found,) = parsed("equilibria own.py:m")["equilibria"]
    assert found["point"] == pytest.approx({"x": 2}) and found["stable"]


def test_a_name_cannot_steer_the_terminal():
    Path("odd.toml").write_text(TEXT.replace('"toy"', r'"[red]a\u001b[2J"'))
    answer = typed("models odd.toml")
    assert "\x1b" not in answer.out + answer.err and "[red]a" in answer.out + answer.err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("swep", "sweep"),
        ("sweep", "SPEC"),
        ("sweep klepto", "Did you mean 'kleptoparasitism'"),
        ("sweep none.toml", "no such file"),
        ("sweep toy.toml --sample 3", "--samples"),
        ("sweep toy.toml --samples 0", "at least 1"),
        ("sweep toy.toml -p bb=1", "Did you mean 'b'"),
        ("sweep toy.toml -p a=nan", "finite"),
        ("sweep toy.toml -p a=0,5", "0.5 for one"),
        ("sweep toy.toml -p a=0:1", "FROM:TO:POINTS"),
        ("sweep toy.toml -p a=0:1:0", "whole number"),
        ("sweep toy.toml -p a=0:1:5:log", "above 0"),
        ("sweep toy.toml -p a=1 -p a=2", "twice"),
        ("sweep toy.toml -p a=1,b=2", "Repeat the option"),
        ("sweep toy.toml -p a=1 --param-sets sets.csv", "not both"),
        ("sweep toy.toml -i x=1", "'u', 'v'"),
        ("sweep toy.toml --starts sets.csv", "sets.csv, line 1"),
        ("sweep toy.toml --box x=3:1", "empty"),
        ("sweep toy.toml --figure a.txt", ".png"),
        ("sweep toy.toml --figure toy.toml/a.png", "Cannot write"),
        ("sweep toy.toml -o a.png", "--figure"),
        ("sweep toy.toml -o map.zarr", "different sweep"),
        ("sweep spec.toml --angles x", "set angles in spec.toml"),
        ("sweep kleptoparasitism -i x=-1", "never negative"),
        ("show none.zarr", "no store"),
        ("show line.zarr -s a=5", "from -1 to 1"),
        ("show line.zarr -s b=2", "'b' is 1 throughout"),
        ("plot map.zarr --kind basin", "Did you mean 'basins'"),
        ("plot map.zarr --kind atlas", "none varies"),
        ("plot line.zarr -x aa", "Did you mean 'a'"),
        ("export map.zarr -o a.xlsx", ".csv"),
        ("resilience map.zarr --rays 3", "--shocks"),
        ("resilience map.zarr --shocks holling_tanner", "swept with 'toy'"),
        ("simulate toy.toml --state uu", "Did you mean 'u'"),
        ("simulate toy.toml --state x --portrait a.png", "two or three"),
        ("equilibria toy.toml --figure a.png", "parameter axes"),
        ("bifurcations toy.toml", "Give a range"),
        ("bifurcations toy.toml -p a=0:1", "toy.toml a=0:1"),
        ("bifurcations toy.toml --over line.zarr", "--figure"),
        ("bifurcations toy.toml --over line.zarr -p b=2 --figure a.png", "swept at b = 1"),
        ("curves toy.toml --over line.zarr --figure a.png", "two parameter axes"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(line, words):
    before = sorted(Path().iterdir())
    answer = typed(line)
    assert (answer.status, answer.out) == (2, "")
    assert words in answer.err and answer.err.startswith(("Error: ", "Usage: "))
    assert sorted(Path().iterdir()) == before


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [
        (KeyboardInterrupt(), 130, "same command without --overwrite"),
        (OSError(28, "No space left on device"), 1, "Error: No space left"),
        (MemoryError(), 1, "fewer points"),
    ],
)
def test_a_run_that_is_stopped_says_why(monkeypatch, error, status, words):
    def stopped(*_, **__):
        raise error

    monkeypatch.setitem(vars(bs), "sweep", stopped)
    answer = typed("sweep toy.toml -o stopped.zarr --overwrite")
    assert answer.status == status and words in answer.err


@pytest.mark.parametrize("command", [command.__name__.replace("_", "-") for command in COMMANDS])
def test_the_manual_names_every_option(command):
    manual = (ROOT / "docs" / "command-line.md").read_text("utf-8")
    assert f"`{command} " in manual
    for option in re.findall(r"--[a-z-]+", printed(f"{command} --help")):
        assert re.search(rf"{option}(?![\w-])", manual), option
