import re

import jax
import numpy as np
import pytest

import basinscope as bs
from basinscope.analysis.compilation.elementary import exp, log
from basinscope.analysis.integration.chart import chart_of
from basinscope.analysis.integration.lanes import Problem, Work, hot_loop, row_width, sizes
from basinscope.analysis.integration.stepping import Stepper
from basinscope.analysis.integration.traps import trap_width
from basinscope.models.system import system_of

MODEL = bs.load_model("kleptoparasitism")


@pytest.mark.parametrize("solver", ["tsit5", "kvaerno5"])
def test_the_hot_loop_lowers_for_cuda_without_host_callbacks(solver):
    system = system_of(MODEL)
    stepper = Stepper(chart_of(system), solver, "gpu")
    size, columns = sizes(stepper), row_width(Problem, stepper)
    work = np.array(Work(1, 1), np.int32)
    problems, traps = (
        jax.ShapeDtypeStruct(s, float) for s in ((size.problems, columns), (size.traps, trap_width(system.n)))
    )
    exported = jax.export.export(hot_loop(stepper, size.lanes), platforms=["cuda"])(problems, traps, work)
    assert exported.platforms == ("cuda",)
    text = exported.mlir_module()
    assert "stablehlo.while" in text and not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|outfeed)", text)


def test_a_second_sweep_of_a_model_compiles_nothing():
    bs.sweep(MODEL, samples=200)
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        bs.sweep(bs.load_model("kleptoparasitism"), params={"mu1": [0.29, 0.31], "mu2": 0.125}, samples=77, seed=3)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if "backend_compile" in event]


def test_exp_is_accurate_over_its_range():
    u = np.random.default_rng(0).uniform(-700, 700, 10_000) * np.geomspace(1e-6, 1, 10_000)
    np.testing.assert_allclose(jax.jit(exp)(u), np.exp(u), rtol=1e-13)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(exp)))(u), np.exp(u), rtol=1e-13)


def test_log_is_accurate_over_its_range():
    x = np.exp(np.random.default_rng(0).uniform(-700, 700, 10_000) * np.geomspace(1e-9, 1, 10_000))
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-14)
    assert np.isnan(jax.jit(log)(np.array([np.nan, np.inf]))).all()
