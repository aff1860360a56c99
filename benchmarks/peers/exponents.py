"""The largest Lyapunov exponent by heyoka, and the horizon at which it is as accurate as basinscope's."""

import copy
import functools
from typing import Any, NamedTuple

import numpy as np

from benchmarks.peers.integrators import Integrator, Setting, encode, gathered, in_batches
from benchmarks.peers.workloads import Workload

_SEGMENT = 1000.0  # time between rescalings of the tangent: one that grows at 0.02 gains a factor of 1e9
_TANGENT = 1e-30  # so short that it never limits a step
_TRANSIENT = 0.1  # the share of the horizon that is left out
_REFERENCE = Setting(logs=True, tolerance=1e-7, batch=16, horizon=2e5)
_CANDIDATE = Setting(logs=True, tolerance=1e-3, batch=32)


def heyoka_exponent(workload: Workload, setting: Setting) -> Integrator:
    """Gives the logarithm of one tangent's growth in each segment, in place of final states."""
    import heyoka

    n, k = len(workload.width), workload.thetas.shape[1]
    u, v = (heyoka.make_vars(*(f"{name}{i}" for i in range(n))) for name in "uv")
    rates = workload.rates(heyoka.time, u, [heyoka.par[i] for i in range(k)], heyoka, setting.logs)
    slopes = [heyoka.sum([heyoka.diff(rate, x) * dx for x, dx in zip(u, v)]) for rate in rates]
    system, state = list(zip([*u, *v], rates + slopes)), np.ones((2 * n, setting.batch))
    template = heyoka.taylor_adaptive_batch(system, state, tol=setting.tolerance, fast_math=True)

    def share(segments: int, starts: np.ndarray, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = copy.copy(template)
        growth, steps = np.empty((*starts.shape[:2], segments)), np.zeros(starts.shape[:2])
        for batch, (start, theta) in enumerate(zip(starts, thetas)):
            own.state[:n], own.state[n:], own.pars[...] = start.T, _TANGENT / np.sqrt(n), theta.T
            for segment in range(segments):
                own.propagate_for(_SEGMENT, max_steps=40 * int(_SEGMENT))
                steps[batch] += [lane[3] for lane in own.propagate_res]
                length = np.sqrt(((own.state[n:] / _TANGENT) ** 2).sum(axis=0)) + 1e-100
                own.state[n:] /= length
                growth[batch, :, segment] = np.log(length)
        return growth, steps

    def integrate(starts: np.ndarray, thetas: np.ndarray, t0: float, t1: float) -> Any:
        work = functools.partial(share, round((t1 - t0) / _SEGMENT))
        return gathered(in_batches(work, setting.batch, starts, thetas), len(starts))

    return integrate


def exponents(growth: np.ndarray) -> np.ndarray:
    return growth[:, round(_TRANSIENT * growth.shape[1]) :].mean(axis=1) / _SEGMENT


class Yardstick(NamedTuple):
    """The trajectories of a sweep that basinscope calls chaotic, with its exponents and those of long, tight runs."""

    rows: np.ndarray
    ours: np.ndarray
    truth: np.ndarray

    @staticmethod
    def of(workload: Workload, result: dict[str, Any]) -> "Yardstick":
        """The truth for an attractor is the mean over the starts that basinscope gives to it."""
        basin = result["basin"]
        rows = np.flatnonzero((basin >= 0) & np.take_along_axis(result["chaotic"], np.maximum(basin, 0), axis=1))
        point, slot = rows // basin.shape[1], basin.ravel()[rows]
        long = exponents(_growth(workload, _REFERENCE, result["starts"], rows))
        attractor = np.unique(point * (basin.max() + 1) + slot, return_inverse=True)[1]
        truth = np.bincount(attractor, long) / np.bincount(attractor)
        return Yardstick(rows, result["lyapunov"][point, slot], truth[attractor])

    def error(self, estimates: np.ndarray) -> float:
        """The median relative error."""
        return float(np.median(np.nan_to_num(np.abs(estimates / self.truth - 1), nan=np.inf)))

    def matching(self, workload: Workload, starts: np.ndarray) -> Setting:
        """The shortest horizon, up to that of the truth, at which one start's exponent is as accurate as ours."""
        growth = _growth(workload, _CANDIDATE._replace(horizon=_REFERENCE.horizon), starts, self.rows)
        lengths = range(2, growth.shape[1] + 1)
        enough = (n for n in lengths if self.error(exponents(growth[:, :n])) <= self.error(self.ours))
        return _CANDIDATE._replace(horizon=_SEGMENT * next(enough, lengths[-1]))


def _growth(workload: Workload, setting: Setting, starts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    _, y, thetas = workload.expand(starts, rows)
    return heyoka_exponent(workload, setting)(encode(y, setting.logs), thetas, 0.0, setting.horizon)[0]
