"""What only a process of its own shows: start-up, the cache, the terminal and Ctrl-C. And the progress in words."""

import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest
from normal_form import TEXT

import basinscope as bs
from basinscope.cli.progress import Forecast, clock

COMMAND = [sys.executable, "-m", "basinscope"]


@pytest.mark.parametrize("arguments", [["--help"], ["sweep", "--help"], ["--version"]])
def test_help_imports_no_numerical_library(tmp_path, arguments):
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    done = subprocess.run([*COMMAND, *arguments], cwd=tmp_path, env=environment, capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "basinscope" in done.stdout and "typer" in imported
    assert not imported & {"numpy", "jax", "xarray", "matplotlib", "scipy"}


@pytest.mark.long
def test_kernels_are_cached_by_default_and_a_warning_is_one_line(tmp_path):
    (tmp_path / "up.toml").write_text('[equations]\nx = "x^2"\n[box]\nx = [0, 2]\n')
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k or not k.startswith("JAX")}
    environment |= {"XDG_CACHE_HOME": str(tmp_path)}
    done = subprocess.run([*COMMAND, "simulate", "up.toml"], cwd=tmp_path, env=environment, capture_output=True)
    assert done.returncode == 0 and b"diverged at t = 1" in done.stdout
    assert done.stderr.startswith(b"Warning: 1 of 1 trajectories ended early") and done.stderr.count(b"\n") == 1
    assert any((tmp_path / "basinscope" / "jax").iterdir())


def test_a_terminal_shows_the_time_left_and_ctrl_c_keeps_the_work(tmp_path):
    pty = pytest.importorskip("pty")
    (tmp_path / "toy.toml").write_text(TEXT)
    screen, terminal = pty.openpty()
    arguments = "sweep toy.toml -i x=0.1:2:4000 -i u=0.1:2:4000 -i v=0 -o big.zarr".split()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen([*COMMAND, *arguments], cwd=tmp_path, env=environment, stderr=terminal) as process:
        os.close(terminal)
        shown = b""
        try:
            while b" left" not in shown:
                shown += os.read(screen, 4096)
            process.send_signal(signal.SIGINT)
            while b"Interrupted." not in shown:
                shown += os.read(screen, 4096)
            assert process.wait() == 130
        finally:
            process.kill()
            os.close(screen)
    assert b"of 16,000,000" in shown and b"To resume" in shown and b"Traceback" not in shown
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l")  # the cursor is back
    assert 0 < bs.open(tmp_path / "big.zarr").attrs["progress"] < 1


def test_the_time_left_leaves_out_compilation_and_earlier_runs():
    forecast = Forecast()

    def words(done, now, stage="labelling"):
        return forecast.words(SimpleNamespace(done=done, total=1000, resumed=200, stage=stage), now)

    assert "compiling" in words(200, 0)
    assert words(300, 50) == "30%, 300 of 1,000"
    assert words(400, 70) == "40%, 400 of 1,000, 2 min 0 s left"
    assert "100%" not in words(1000, 190, "tracking")
    assert [clock(s) for s in (0.2, 59.6, 7300)] == ["0 s", "1 min 0 s", "2 h 1 min"]
