"""A forked process is told at once that it cannot use the JAX of its parent."""

import os
import subprocess
import sys

import pytest

pytestmark = [pytest.mark.long, pytest.mark.skipif(not hasattr(os, "fork"), reason="this platform has no fork")]

SCRIPT = """
import multiprocessing
import basinscope as bs

def decay():
    return bs.Model(lambda t, y, p: 1 - y, ["x"], box={"x": (0, 2)})

def swept(model):
    return round(bs.sweep(model or decay(), samples=2)["attractor_state"].item(), 6)

def inherited(_):
    return swept(MODEL)

def named(model):
    return model.name

def outcome(method, work, argument):
    with multiprocessing.get_context(method).Pool(1) as pool:
        try:
            return pool.apply_async(work, [argument]).get(timeout=100)
        except bs.InputError as error:
            return "told" if "get_context('spawn')" in str(error) else error

if __name__ == "__main__":
    print(outcome("fork", swept, None))  # JAX has not started here yet
    MODEL = decay()
    for work, argument in [(inherited, None), (swept, MODEL), (swept, None), (named, MODEL)]:
        print(outcome("fork", work, argument))
    print(outcome("spawn", swept, MODEL), swept(MODEL))
"""


def test_a_forked_pool_is_told_to_spawn_and_a_spawned_one_works(tmp_path):
    (tmp_path / "pool.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, "pool.py"], cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.stdout.split() == ["1.0", "told", "told", "told", "told", "1.0", "1.0"], done.stderr
