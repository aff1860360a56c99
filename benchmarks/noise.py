"""Time first passage in the double well beside plain diffrax and jitcsde: python -m benchmarks.noise.

Everyone runs 4,096 paths, and so has the same sampling error. A peer looks for the crossing only at its steps. It gets
the longest step at which its bias adds no more than a tenth to that error. The bias is not sampled: one step is a
Markov chain on a fine grid, whose mean passage time solves linear equations. jitcsde chooses its own steps, and is
looked at as often as Heun's method needs. Its time is that of a sample, scaled to all paths and divided by the cores.
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

import basinscope as bs
from benchmarks.peers.processes import CORES
from benchmarks.peers.workloads import ROOT

_STRENGTH = 0.5
_EXACT = {1.0: 41.034280, 0.0: 18.426158}  # the mean time from -1 to each target, by quadrature
_PATHS = 4096
_BIAS = (1.1**2 - 1) ** 0.5 / _PATHS**0.5  # of the mean, which is about the times' standard deviation too
_STEPS = 0.2 * 2 ** (-np.arange(28) / 2)
_FINEST = 5e-4  # step that the grid resolves. Below it, the bias falls as the step's root
_CELLS = 3000
_SHIFT = 0.5826  # standard deviations of a step, by which a boundary is moved inward (Gobet and Menozzi, 2010)
_BATCHES = (64, 512, 2048)
_SAMPLE = 64  # of jitcsde's paths
_REPEATS = 5


class Timing(NamedTuple):
    name: str
    seconds: float
    step: float
    mean: float
    bias: float


def _drift(x):
    return x - x**3


def _after_a_step(method: str, x: np.ndarray, step: float, kick: np.ndarray) -> np.ndarray:
    euler = x + step * _drift(x) + kick
    return euler if method == "Euler" else x + step * (_drift(x) + _drift(euler)) / 2 + kick


def _bias(method: str, step: float, target: float, *, shifted: bool) -> float:
    if step < _FINEST:
        return _bias(method, _FINEST, target, shifted=shifted) * (step / _FINEST) ** 0.5
    spread = _STRENGTH * step**0.5
    edges = np.linspace(-2.0, target - shifted * _SHIFT * spread, _CELLS + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    normals = np.linspace(-7, 7, 561)
    below = np.array(
        [ndtr(np.interp(edges, _after_a_step(method, x, step, spread * normals), normals)) for x in middles]
    )
    below[:, 0] = 0
    times = np.linalg.solve(np.eye(_CELLS) - np.diff(below, axis=1), np.full(_CELLS, step))
    return float(np.interp(-1.0, middles, times)) / _EXACT[target] - 1


def _longest_step(method: str, target: float, *, shifted: bool = False) -> tuple[float, float]:
    """With its bias. The next shorter one must pass too, lest two errors have cancelled by luck."""
    biases = []
    for step in _STEPS:
        biases.append(_bias(method, step, target, shifted=shifted))
        if len(biases) > 1 and np.abs(biases[-2:]).max() < _BIAS:
            break
    return float(_STEPS[len(biases) - 2]), biases[-2]


def _median_time(run: Callable[[int], float], repeats: int) -> tuple[float, float]:
    """Over some seeds, with the mean of their results."""
    seconds = []
    means = []
    for seed in range(repeats):
        began = time.perf_counter()
        means.append(run(seed))
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), float(np.mean(means))


def by_basinscope(target: float) -> Timing:
    model = bs.load_model(ROOT / "examples" / "double_well.toml")

    def passage(seed: int, **options):
        return bs.first_passage(model, {"x": -1}, f"x > {target}", {"s": _STRENGTH}, seed=seed, **options)

    step = float(passage(0)["step"])
    seconds, mean = _median_time(lambda seed: float(passage(seed)["mean_time"]), 2 * _REPEATS)
    many = np.mean([passage(seed)["mean_time"] for seed in range(256)])
    return Timing(name="basinscope", seconds=seconds, step=step, mean=mean, bias=many / _EXACT[target] - 1)


def by_diffrax(method: str, target: float, *, shifted: bool = False) -> Timing:
    step, bias = _longest_step(method, target, shifted=shifted)
    boundary = target - shifted * _SHIFT * _STRENGTH * step**0.5

    @jax.jit
    @jax.vmap
    def passage(key):
        noise = diffrax.ControlTerm(lambda t, x, _: jnp.asarray(_STRENGTH), diffrax.UnsafeBrownianPath((), key))
        return diffrax.diffeqsolve(
            diffrax.MultiTerm(diffrax.ODETerm(lambda t, x, _: _drift(x)), noise),
            getattr(diffrax, method)(),
            t0=0.0,
            t1=1e4,
            dt0=step,
            y0=jnp.asarray(-1.0),
            event=diffrax.Event(lambda t, y, args, **_: y > boundary),
            adjoint=diffrax.ForwardMode(),
            max_steps=None,
        ).ts[0]

    def run(seed: int, batch: int, paths: int) -> float:
        keys = jax.random.split(jax.random.key(seed), (paths // batch, batch))
        with ThreadPoolExecutor(len(CORES)) as pool:
            return float(np.mean(list(pool.map(lambda own: np.asarray(passage(own)), keys))))

    is_slow = step < 0.01  # then a sample, in the smallest batches
    paths = _PATHS // 16 if is_slow else _PATHS
    timings = []
    for batch in _BATCHES[:1] if is_slow else _BATCHES:
        run(0, batch, batch)
        timings.append(_median_time(lambda seed, batch=batch: run(seed, batch, paths), 1 if is_slow else _REPEATS))
    seconds, mean = min(timings)
    name = f"diffrax, {method}" + ", boundary moved by hand" * shifted
    return Timing(name=name, seconds=seconds * _PATHS / paths, step=step, mean=mean, bias=bias)


def by_jitcsde(target: float) -> Timing:
    from jitcsde import jitcsde, y

    step, bias = _longest_step("Heun", target)
    solver = jitcsde([_drift(y(0))], [_STRENGTH], additive=True, verbose=False)
    solver.compile_C()

    def passage(seed: int) -> float:
        solver.set_seed(seed)
        solver.set_initial_value(np.array([-1.0]), 0.0)
        solver.set_integration_parameters(atol=1e-2, rtol=1e-2, first_step=step)
        return next(look * step for look in range(1, 10**9) if solver.integrate(look * step)[0] > target)

    began = time.perf_counter()
    mean = float(np.mean([passage(seed) for seed in range(_SAMPLE)]))
    # The work is in proportion to the time that is simulated, so the sample's own luck is taken out.
    seconds = (time.perf_counter() - began) * _EXACT[target] / mean * _PATHS / _SAMPLE / len(CORES)
    return Timing(name="jitcsde", seconds=seconds, step=step, mean=mean, bias=bias)


def main() -> None:
    print("| target | contender | time (s) | ratio | step | bias | mean in the timed runs |\n" + "|---" * 7 + "|")
    for target in _EXACT:
        ours = by_basinscope(target)
        peers = (by_diffrax("Euler", target), by_diffrax("Heun", target), by_diffrax("Heun", target, shifted=True))
        for row in (ours, *peers, by_jitcsde(target)):
            figures = f"{row.seconds:.3g} | {row.seconds / ours.seconds:.1f} | {row.step:.2g} | {row.bias:.2%}"
            print(f"| {target:g} | {row.name} | {figures} | {row.mean:.2f} |", flush=True)


if __name__ == "__main__":
    main()
