import jax
import numpy as np

import basinscope as bs
from basinscope.analysis.compilation.elementary import exp, log
from basinscope.analysis.integration.traps import Trap

MODEL = bs.load_model("kleptoparasitism")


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


def test_a_trap_is_packed_in_the_order_that_unfinished_stores_hold():
    trap = Trap(
        patience=np.array([1.0]),
        centre=np.array([[2.0, 3]]),
        linear=np.array([[False, True]]),
        normal=np.array([[4.0, 5]]),
        shape=np.array([[[6.0, 7], [8, 9]]]),
    )
    assert trap.pack().tolist() == [[1, 2, 3, 0, 1, 4, 5, 6, 7, 8, 9]]
    np.testing.assert_equal(Trap.unpack(trap.pack(), 2), trap)
