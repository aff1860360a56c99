"""What speed depends on, counted and not timed. A bound allows about half as much again as the engine needs."""

import re
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import basinscope as bs
from basinscope.analysis.attractors.engine import Engine
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.models.system import system_of

MODEL = bs.load_model("kleptoparasitism")
SYSTEM = system_of(MODEL)


def labelled(model, axes, samples):
    """The engine's labels for a grid of parameters, each point with the same starts."""
    system, names = system_of(model), list(model.params)
    grid = np.stack(np.meshgrid(*axes.values()), axis=-1).reshape(-1, len(axes))
    thetas = np.tile(system.theta, (len(grid), 1))
    thetas[:, [names.index(name) for name in axes]] = grid
    starts = system.low + system.width * np.random.default_rng(0).random((samples, system.n))
    point = np.repeat(np.arange(len(thetas)), samples)
    return Engine(model, Settings()).label(thetas, point, np.tile(starts, (len(thetas), 1)))


@pytest.fixture(scope="module")
def called():
    """Each kernel that a small sweep calls, by name, with its first arguments; and the count of shapes of each."""
    kernels, shapes, call = {}, set(), Kernel.__call__

    def recording(kernel, *args):
        name = kernel.function.__qualname__.split(".")[0]
        kernels.setdefault(name, (kernel, args))
        shapes.add((name, id(kernel.compiled(*args))))
        return call(kernel, *args)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Kernel, "__call__", recording)
        bs.sweep(MODEL, samples=1024)
    return kernels, Counter(name for name, _ in shapes)


def test_a_small_sweep_compiles_each_loop_once(called):
    compilations = called[1]
    assert compilations["hot_loop"] == compilations["tangent_loop"] == 1 and compilations.total() <= 5


def test_the_kernel_that_is_compiled_ahead_is_the_one_that_is_called(called, monkeypatch):
    kernel, args = called[0]["tangent_loop"]
    prepared = []
    monkeypatch.setattr("basinscope.analysis.attractors.search.cores", lambda: 2)
    monkeypatch.setattr(Kernel, "prepare", lambda kernel, *args: prepared.append(kernel.compiled(*args)))
    labelled(MODEL, {"mu1": [MODEL.params["mu1"]]}, 1)
    assert prepared == [kernel.compiled(*args)]


def test_a_map_takes_few_steps_in_full_lanes():
    labels = labelled(MODEL, {"mu1": [0.3]}, 16384)
    assert labels.steps / 16384 < 280 and labels.steps / labels.lane_steps > 0.7


@pytest.mark.long
def test_an_atlas_takes_few_steps_and_few_calls(monkeypatch):
    calls, call = [], Kernel.__call__
    monkeypatch.setattr(Kernel, "__call__", lambda *args: calls.append(1) or call(*args))
    labels = labelled(MODEL, {"mu1": np.linspace(0.2, 0.7, 16), "mu2": np.linspace(0.1, 0.3, 16)}, 64)
    assert labels.steps / len(labels.basin) < 480 and labels.steps / labels.lane_steps > 0.55 and len(calls) < 850


@pytest.mark.slow
def test_chaos_is_verified_at_many_points_together():
    model = bs.load_model(Path(__file__).parents[2] / "data" / "literature" / "hastings_powell.toml")
    labels = labelled(model, {"b1": np.linspace(2.9, 3.2, 8), "d2": np.linspace(0.009, 0.011, 8)}, 8)
    assert labels.lane_steps / 64 < 2_200_000 and labels.steps / labels.lane_steps > 0.4


@pytest.mark.parametrize("name", ["hot_loop", "tangent_loop"])
def test_a_step_is_a_few_kernels_of_plain_loops_over_the_lanes(called, name):
    kernel, args = called[0][name]
    text = kernel.compiled(*args).as_text()
    # From JAX 0.12 on, XLA marks small loops in this way by itself. It leaves those free to be inlined.
    assert 1 <= len(re.findall(r' call\(.*inlineable="false",xla_cpu_small_call', text)) <= 4
    assert not re.search(r" (dot|custom-call|exponential|power|sine|cosine)\(|ynn_fusion", text)
    shapes = re.findall(r" = \w+\[([\d,]*)\]\S* fusion\(", text)
    vectors = sum("," not in shape for shape in shapes)
    assert len(shapes) < 250 and vectors > 0.6 * len(shapes)
