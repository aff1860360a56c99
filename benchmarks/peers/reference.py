"""The tight reference: where each start ends, by heyoka at tolerance 1e-12, and how far others agree with it."""

import copy
import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from benchmarks.peers.integrators import Setting, decode, encode, heyoka_batch, in_batches, taylor
from benchmarks.peers.workloads import Workload

_TOLERANCE, _BATCH = 1e-12, 16
_FIRST, _LAST = 100.0, 1e5  # horizons, which double in between
_WINDOW = np.linspace(0, 64, 1025)  # over which an oscillation is measured
_SUBHARMONICS = 12
_FEW = 8
_ALIKE = 0.03  # extremes of one attractor agree to this share of the box


class Reference(NamedTuple):
    label: np.ndarray  # each trajectory's attractor; -1 where it was not followed, or has not settled
    point: np.ndarray  # each attractor's parameter point, ascending
    extremes: np.ndarray  # (attractors, 2, n): its least and greatest states; under forcing, at whole periods
    cloud: np.ndarray  # (attractors, samples, n): states on it

    def agreement(
        self, states: np.ndarray, point: np.ndarray, rows: np.ndarray, width: np.ndarray, hints: bool
    ) -> float:
        """The share of the settled trajectories among `rows` whose final `states` lie nearest to the right attractor.

        The peers are thus handed the attractors, and get the better of a linear and a logarithmic distance. A state
        must also have come within that attractor's range, but with `hints` it may be any distance away.
        """
        measures = [lambda y: y / width, lambda y: np.log(np.maximum(y / width, 0) + 1e-3)]
        truth, shares = self.label[rows], []
        first, count = np.searchsorted(self.point, point), np.bincount(self.point, minlength=point.max() + 1)[point]
        states, contested = np.clip(np.nan_to_num(states), -1e9, 1e9), np.flatnonzero(count > 1)
        groups = np.split(contested, np.flatnonzero(np.diff(point[contested])) + 1) if len(contested) else []
        low, high = np.moveaxis(self.extremes[truth], 1, 0)
        arrived = hints | (np.maximum(low - states, states - high) < _ALIKE * width).all(axis=1)
        for measure in measures[: 1 + (self.cloud >= 0).all()]:
            label = first.copy()
            for group in groups:
                clouds = self.cloud[first[group[0]] :][: count[group[0]]]
                tree = KDTree(measure(np.concatenate([_thinned(cloud) for cloud in clouds])))
                owner = np.repeat(np.arange(len(clouds)), [len(_thinned(cloud)) for cloud in clouds])
                label[group] += owner[tree.query(measure(states[group]))[1]]
            shares.append((arrived & (label == truth))[truth >= 0].mean())
        return max(shares)

    def agreement_of_labels(self, basin: np.ndarray, state: np.ndarray, width: np.ndarray) -> float:
        """The same for basinscope's `basin` (points, starts), whose attractors must lie where the reference's do."""
        truth, right = self.label.reshape(basin.shape), 0
        for point in range(len(basin)):
            rows = np.flatnonzero(self.point == point)
            both = (basin[point] >= 0) & (truth[point] >= 0)
            table = np.zeros((state.shape[1], len(rows)))
            np.add.at(table, (basin[point][both], np.searchsorted(rows, truth[point][both])), 1)
            gap = np.abs(state[point][:, None, None] - _filled_in(self.cloud[rows])) / width
            table *= gap.max(axis=3).min(axis=2) < _ALIKE
            right += table[linear_sum_assignment(table, maximize=True)].sum()
        return right / (truth >= 0).sum()


def _filled_in(clouds: np.ndarray) -> np.ndarray:
    """With the states halfway between samples: on a fast stretch of a cycle these lie too far apart."""
    if clouds.shape[1] < len(_WINDOW):  # under forcing they are whole periods apart
        return clouds
    return np.concatenate([clouds, (clouds[:, 1:] + clouds[:, :-1]) / 2], axis=1)


def _thinned(cloud: np.ndarray) -> np.ndarray:
    return cloud[:1] if (cloud == cloud[0]).all() else cloud


def settle(workload: Workload, starts: np.ndarray, judged: np.ndarray) -> Reference:
    """Follow the trajectories `judged`, which ascend, until each has settled."""
    setting = Setting(workload.populations, _TOLERANCE, _BATCH)
    point, y, thetas = workload.expand(starts, judged)
    integrate, template = heyoka_batch(workload, setting), taylor(workload, setting)
    u, rows, extremes = encode(y, setting.logs), np.arange(len(y)), np.full((len(y), 2, y.shape[1]), np.nan)
    grid = workload.period * np.arange(_SUBHARMONICS + 1) if workload.period else _WINDOW
    now, later, before = 0.0, _FIRST * (workload.period or 1.0), extremes.copy()
    resting = np.zeros(len(y), bool)

    def sampled(summary: Any, rows: np.ndarray) -> np.ndarray:
        parts = in_batches(functools.partial(_sample, template, grid, summary), _BATCH, u[rows], thetas[rows])
        return decode(np.concatenate(parts)[: len(rows)], setting.logs)

    while len(rows) and later <= _LAST:
        u[rows] = integrate(u[rows], thetas[rows], now, later)[0]
        now, later = later, 2 * later
        if not workload.period:
            roots, resting[rows] = _stable_root(workload, decode(u[rows], setting.logs), thetas[rows])
            extremes[rows[resting[rows]]] = roots[resting[rows], None]
            rows = rows[~resting[rows]]
        if len(rows):
            measured = sampled(lambda a: np.stack([a.min(axis=1), a.max(axis=1)], axis=1), rows)
            size = (np.ptp(measured, axis=1) / workload.width).max(axis=1)
            change = (np.abs(measured - before[rows]) / workload.width).max(axis=(1, 2))
            steady = change < 1e-6 if workload.period else (size > 1e-2) & (change < 3e-3 * size) & (now > 2 * _FIRST)
            before[rows], extremes[rows[steady]] = measured, measured[steady]
            rows = rows[~steady]

    label, members = np.full(len(y), -1), []
    for group in np.split(np.arange(len(y)), np.flatnonzero(np.diff(point)) + 1):
        while len(group := group[np.isfinite(extremes[group, 0, 0]) & (label[group] < 0)]):
            gap = (np.abs(extremes[group] - extremes[group[0]]) / workload.width).max(axis=(1, 2))
            same = (gap < (1e-6 if resting[group[0]] else _ALIKE)) & (resting[group] == resting[group[0]])
            label[group[same]] = len(members)
            members.append(group[0])
    chosen = np.array(members)
    cloud = np.where(resting[chosen, None, None], extremes[chosen, :1], sampled(lambda a: a, chosen))
    labels = np.full(workload.size, -1)
    labels[judged] = label
    return Reference(labels, point[chosen], extremes[chosen], cloud.astype(np.float32))


def agreement_at_rest(workload: Workload, starts: np.ndarray, basin: np.ndarray, state: np.ndarray) -> float:
    """The share of a few starts of a community whose attractor's `state` is where SciPy's LSODA takes them."""

    def end(start: np.ndarray) -> np.ndarray:
        def rates(t: float, u: np.ndarray) -> np.ndarray:
            return workload.equations(t, np.exp(u), (), np)

        return np.exp(solve_ivp(rates, (0, _LAST), np.log(start), "LSODA", rtol=1e-8, atol=1e-8).y[:, -1])

    pairs = zip(starts[:_FEW], basin)
    return float(np.mean([slot >= 0 and np.abs(end(start) - state[slot]).max() < 1e-5 for start, slot in pairs]))


def _sample(template: Any, grid: np.ndarray, summary: Any, u: np.ndarray, thetas: np.ndarray) -> np.ndarray:
    own, times, parts = copy.copy(template), np.tile(grid[:, None], u.shape[1]), []
    for batch, theta in zip(u, thetas):
        own.state[...], own.pars[...] = batch.T, theta.T
        own.set_time(0.0)
        parts.append(summary(np.moveaxis(own.propagate_grid(times)[-1], 2, 0)))
    return np.concatenate(parts)


def _stable_root(workload: Workload, y: np.ndarray, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The equilibrium that Newton's method reaches from each state, and whether it is stable and very close."""
    root = y.copy()
    with np.errstate(all="ignore"):
        for _ in range(6):
            probes = root[:, None, :] + 1e-30j * np.eye(y.shape[1])  # the complex-step derivative
            rates = np.stack(workload.rates(0.0, probes.T, thetas.T, np, False), axis=0).transpose(2, 0, 1)
            jacobian = np.nan_to_num(rates.imag * 1e30)
            step = (np.linalg.pinv(jacobian) @ np.nan_to_num(rates.real[:, :, :1]))[:, :, 0]
            root = np.clip(root - step, -1e3, 1e3)
    close = (np.abs(root - y) < 1e-4 * workload.width).all(axis=1) & (np.abs(step) < 1e-10).all(axis=1)
    return np.maximum(root, 0), close & (np.linalg.eigvals(jacobian).real.max(axis=1) < 0)
