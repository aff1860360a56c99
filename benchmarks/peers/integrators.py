"""The peers. Each takes states from one time to another on every core, and says how many steps that took."""

import copy
import functools
import math
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from benchmarks.peers.workloads import Workload

CORES = len(os.sched_getaffinity(0))

# (states, parameters, from, to) -> (states, steps that were needed, steps of all lanes); the counts may be NaN
Integrator = Callable[[np.ndarray, np.ndarray, float, float], tuple[np.ndarray, float, float]]


class Setting(NamedTuple):
    logs: bool  # integrate the logarithms of the populations
    tolerance: float
    batch: int
    horizon: float = 0.0


def encode(y: np.ndarray, logs: bool) -> np.ndarray:
    return np.log(y) if logs else y


def decode(u: np.ndarray, logs: bool) -> np.ndarray:
    return np.exp(np.minimum(u, 700)) if logs else u


def _atol(workload: Workload, setting: Setting) -> float:
    """Populations dip to 1e-11 and return, so their control must be relative."""
    return 1e-30 if workload.populations and not setting.logs else setting.tolerance


def _most_steps(t0: float, t1: float) -> int:
    """A lane that a loose tolerance has ruined must stop, or its batch waits. Each value costs a compilation."""
    return 4 ** math.ceil(math.log(40 * (t1 - t0) + 256, 4))


def in_batches(work: Callable[..., Any], size: int, *arrays: np.ndarray) -> list[Any]:
    """`work` of each core's share of the arrays, shaped (batches, size, ...) and padded with their last row."""
    count = len(arrays[0])
    rows = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    shares = np.array_split(rows, min(len(rows), 8 * CORES))
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(lambda share: work(*(a[share] for a in arrays)), shares))


def gathered(parts: list[Any], count: int) -> tuple[np.ndarray, float, float]:
    """Join shares of (states, steps), each shaped (batches, size, ...). A batch lasts as long as its slowest lane."""
    states, steps = (np.concatenate(column) for column in zip(*parts))
    return states.reshape(-1, states.shape[-1])[:count], steps.sum(), steps.max(axis=1).sum() * steps.shape[1]


def taylor(workload: Workload, setting: Setting) -> Any:
    """heyoka's batch integrator."""
    import heyoka

    n, k = len(workload.width), workload.thetas.shape[1]
    u = heyoka.make_vars(*(f"u{i}" for i in range(n)))
    rates = workload.rates(heyoka.time, u, [heyoka.par[i] for i in range(k)], heyoka, setting.logs)
    state = np.ones((n, setting.batch))
    return heyoka.taylor_adaptive_batch(list(zip(u, rates)), state, tol=setting.tolerance, fast_math=True)


def heyoka_batch(workload: Workload, setting: Setting) -> Integrator:
    template = taylor(workload, setting)

    def share(t0: float, t1: float, u: np.ndarray, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, results = copy.copy(template), []
        state, pars, u, thetas = own.state, own.pars, u.swapaxes(1, 2).copy(), thetas.swapaxes(1, 2).copy()
        for batch, theta in zip(u, thetas):
            state[...], pars[...] = batch, theta
            own.set_time(t0)
            own.propagate_until(t1, max_steps=_most_steps(t0, t1))
            batch[...] = state
            results.append(own.propagate_res)
        return u.swapaxes(1, 2), np.array([[lane[3] for lane in batch] for batch in results])

    return lambda u, thetas, t0, t1: gathered(
        in_batches(functools.partial(share, t0, t1), setting.batch, u, thetas), len(u)
    )


def _jax_field(workload: Workload, setting: Setting) -> Callable[..., Any]:
    import jax

    jax.config.update("jax_enable_x64", True)
    return lambda t, u, p: jax.numpy.stack(workload.rates(t, u, p, jax.numpy, setting.logs))


def plain_vmap(workload: Workload, setting: Setting) -> Integrator:
    import diffrax
    import jax

    term = diffrax.ODETerm(_jax_field(workload, setting))
    control = diffrax.PIDController(rtol=setting.tolerance, atol=_atol(workload, setting))

    def one(u: Any, theta: Any, t0: Any, t1: Any, most: int) -> tuple[Any, Any]:
        options = {"stepsize_controller": control, "max_steps": most, "throw": False}
        solution = diffrax.diffeqsolve(term, diffrax.Tsit5(), t0, t1, None, u, theta, **options)
        return solution.ys[0], solution.stats["num_steps"]

    solve = jax.jit(jax.vmap(one, (0, 0, None, None, None)), static_argnums=4)

    def share(t0: float, t1: float, u: np.ndarray, thetas: np.ndarray) -> tuple[np.ndarray, ...]:
        results = [jax.tree.map(np.asarray, solve(*batch, t0, t1, _most_steps(t0, t1))) for batch in zip(u, thetas)]
        return tuple(np.stack(column) for column in zip(*results))

    return lambda u, thetas, t0, t1: gathered(
        in_batches(functools.partial(share, float(t0), float(t1)), setting.batch, u, thetas), len(u)
    )


def pybasin_solver(workload: Workload, setting: Setting) -> Integrator:
    """pyBasin's JAX solver alone. Its feature extraction and clustering would come on top."""
    field = _jax_field(workload, setting)

    import torch
    from pybasin.solvers.jax_ode_system import JaxODESystem
    from pybasin.solvers.jax_solver import JaxSolver

    n = len(workload.width)

    class System(JaxODESystem):
        # The solver crosses its starts with its parameters, so a random subset carries them as constant states.
        def ode(self, t: Any, y: Any, p: Any) -> Any:
            if len(workload.thetas) == 1:
                return field(t, y, workload.thetas[0])
            return (0 * y).at[:n].set(field(t, y[:n], y[n:]))

    system = System({"unused": 0.0})

    def integrate(u: np.ndarray, thetas: np.ndarray, t0: float, t1: float) -> tuple[np.ndarray, float, float]:
        tolerances = {"rtol": setting.tolerance, "atol": _atol(workload, setting)}
        solver = JaxSolver(t_span=(t0, t1), t_steps=2, device="cpu", cache_dir=None, **tolerances)
        states = u if len(workload.thetas) == 1 else np.hstack([u, thetas])
        return solver.integrate(system, torch.from_numpy(states))[1][-1, :, :n].numpy(), math.nan, math.nan

    return integrate


def _solve_ivp(workload: Workload, setting: Setting, span: Any, u: np.ndarray, theta: np.ndarray) -> tuple[Any, int]:
    from scipy.integrate import solve_ivp

    p, tolerances = theta.tolist(), {"rtol": setting.tolerance, "atol": _atol(workload, setting)}
    solution = solve_ivp(lambda t, u: workload.rates(t, u, p, np, setting.logs), span, u, "LSODA", **tolerances)
    return solution.y[:, -1], len(solution.t) - 1


def scipy_loop(workload: Workload, setting: Setting) -> Integrator:
    import scipy.integrate  # noqa: F401  # before the clock starts and the workers fork

    def integrate(u: np.ndarray, thetas: np.ndarray, t0: float, t1: float) -> tuple[np.ndarray, float, float]:
        with multiprocessing.get_context("fork").Pool(CORES) as pool:
            results = pool.starmap(functools.partial(_solve_ivp, workload, setting, (t0, t1)), zip(u, thetas))
        states, steps = map(np.array, zip(*results))
        return states, steps.sum(), steps.sum()

    return integrate


PEERS = {"vmap": plain_vmap, "heyoka": heyoka_batch, "pybasin": pybasin_solver, "scipy": scipy_loop}
