"""Chaos and tori: converged Lyapunov exponents, from copies of an orbit that all stay on one and the same set."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from basinscope.analysis.attractors.kinds.returns import anchored
from basinscope.analysis.attractors.kinds.trapping import directions
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.integration.flow import Flow, Orbits
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.integration.lanes import RUNNING, Problem
from basinscope.analysis.integration.tangents import statistics, tangent_problem, triangular_basis
from basinscope.analysis.integration.variational import ORBIT_POINTS, TangentProblem, TangentSolution
from basinscope.analysis.linalg import diagonal, length
from basinscope.analysis.rows import take

_COPIES = 16
_RTOL = 1e-6
_SEGMENT = 48  # steps, roughly
_ENDURANCE = 2**15  # steps that each copy must last before its exponents count
_PRECISION = 0.0075  # the standard error sought, as a share of the largest exponent
_TRAP_MASS = 0.04  # the share of a section's points that the trap holds


class Ensemble(NamedTuple):
    """Problems run one after another; each array has one row per orbit."""

    problem: TangentProblem  # to go on with
    solution: TangentSolution  # with growth, divergence, integral, extremes and steps taken over the whole run
    states: np.ndarray
    cloud: np.ndarray  # crossings of the section in time order, NaN where a segment had none
    duration: np.ndarray


def find_strange(flow: Flow, orbits: Orbits, traps: Any) -> tuple[Attractors, np.ndarray]:
    """The chaotic attractors and tori that these orbits lie on, and which orbits looked irregular.

    `traps(point)` gives the traps of a point's known attractors: an orbit that can reach one is a transient.
    """
    tables, irregular = [Attractors.at(orbits.point[:0], orbits.state[:0])], np.zeros(len(orbits.point), bool)
    dimension = (~orbits.fading).sum(axis=1) + orbits.forced
    rows = np.flatnonzero(dimension + flow.system.angle.any() >= 3)
    if not len(rows):
        return tables[0], irregular
    irregular[rows] = _recurrent(flow, take(orbits, rows))
    for row in np.flatnonzero(irregular):
        orbit = take(orbits, [row])
        frame, segment = orbit.limit(flow.chart), np.where(orbit.forced, orbit.period, _SEGMENT * orbit.pace)
        basis = triangular_basis(orbit.fading.astype(int) + orbit.absent)
        # Generic vectors sort the exponents even where a state does not act on the others.
        living = int((~orbit.fading).sum())
        basis[:, :, :living] @= np.linalg.qr(np.random.default_rng(0).normal(size=(living, living)))[0]
        problem = tangent_problem(orbit, frame, basis, segment, _RTOL, 2**18 // flow.step_cost)
        table = _examine(flow, orbit, frame, problem, traps(orbit.point[0]))
        tables += [table] if table else []
    return Attractors.concat(tables), irregular


def _recurrent(flow: Flow, orbits: Orbits) -> np.ndarray:
    """Whether each orbit's early and late crossings of a section are scattered over the same set."""
    orbits = anchored(flow, orbits)[0]
    frame, each = orbits.limit(flow.chart), np.arange(len(orbits.point))
    steps = np.minimum(orbits.age, 2**17 // flow.step_cost) / ORBIT_POINTS
    planes = frame.trap(diagonal(np.ones(frame.state.shape)), np.inf, frame.heading(orbits.theta, orbits.pace))
    problem = Problem(flow.chart.encode(frame.state), orbits.theta, orbits.period, _RTOL, 0.1 * _RTOL, steps, each, 0)
    crossings, running, verdicts = [], np.ones(len(each), bool), np.zeros(len(each), bool)
    for _ in range(ORBIT_POINTS):
        end = flow.follow(problem, planes)
        problem, running = problem._replace(u=end.u, t=end.t, h=end.h), running & (end.outcome == RUNNING)
        crossings.append(end.crossing)
    for i, own in enumerate(np.stack(crossings, axis=1)):
        cloud = frame.take([i]).offsets(flow.chart.decode(own[np.isfinite(own).all(axis=1)])[None])[0]
        if len(cloud) >= 8 and running[i] and np.ptp(cloud, axis=0).max() > 100 * _RTOL:
            early, late = np.array_split(cloud, 2)
            verdicts[i] = _covers(early, late) and _covers(late, early)
    return verdicts


def _extend(flow: Flow, problem: TangentProblem, run: Ensemble | None) -> Ensemble:
    # Segments of one length could keep step with a rotation, and leave gaps among the crossings.
    stretch = np.where(np.isfinite(problem.period), 1.0, 1 + 0.3 * np.sin(run.cloud.shape[1] if run else 0))
    solution, states, crossings = flow.vary(problem._replace(segment=stretch * problem.segment))
    duration = ORBIT_POINTS * stretch * problem.segment + (run.duration if run else 0.0)
    cloud = np.where(np.isfinite(problem.period)[:, None, None], states, crossings)
    problem = problem._replace(
        u=solution.u, basis=solution.basis, budget=np.isfinite(solution.u).all(axis=1) * problem.budget
    )
    if run is not None:
        summed = {
            k: getattr(solution, k) + getattr(run.solution, k) for k in ("growth", "divergence", "integral", "steps")
        }
        low, high = np.minimum(solution.low, run.solution.low), np.maximum(solution.high, run.solution.high)
        solution, cloud = solution._replace(low=low, high=high, **summed), np.concatenate([run.cloud, cloud], axis=1)
    return Ensemble(problem, solution, states, cloud, duration)


def _with_section(flow: Flow, run: Ensemble) -> TangentProblem:
    """The problems with a plane that they keep crossing, at the median of the first one's most varied coordinate."""
    problem, angle = run.problem, flow.system.angle
    spread = np.nan_to_num(run.states.std(axis=1) / problem.unit)
    turn = np.nan_to_num(run.states[:, -1] - run.states[:, 0])
    axis = np.eye(len(angle))[spread.argmax(axis=1)] * np.where(angle & (turn < 0), -1, 1)
    first = np.zeros(len(axis), int)
    return problem._replace(
        centre=np.median(run.states, axis=1)[first], normal=axis[first] * np.isinf(problem.period)[:, None]
    )


def _points(frame: Frame, cloud: np.ndarray) -> np.ndarray:
    """The crossings in `cloud` (..., n) as dimensionless offsets from the one centre of `frame`."""
    cloud = cloud.reshape(-1, cloud.shape[-1])
    return frame.chart.system.difference(cloud[np.isfinite(cloud).all(axis=1)], frame.centre) / frame.unit


def _spacing(cloud: np.ndarray, neighbour: int) -> np.ndarray:
    return KDTree(cloud).query(cloud, [neighbour + 1])[0][:, 0]


def _covers(cloud: np.ndarray, points: np.ndarray) -> bool:
    """Whether nine in ten `points` lie among the `cloud` about as closely as its own do."""
    if len(cloud) < 4 or not len(points):
        return False
    return bool(np.quantile(KDTree(cloud).query(points)[0], 0.9) <= 3 * np.quantile(_spacing(cloud, 2), 0.9))


def _examine(flow: Flow, orbit: Orbits, frame: Frame, problem: TangentProblem, known: np.ndarray) -> Attractors | None:
    """The attractor that one irregular orbit lies on, if the evidence holds."""
    chart, n = flow.chart, flow.system.n
    nudges = 1e-6 * np.random.default_rng(0).normal(size=(1, _COPIES, n)) * ~frame.extinct[:, None]
    steps = max(_ENDURANCE // flow.step_cost, 2 * orbit.age[0]) * (1 + np.arange(_COPIES) / (4 * _COPIES))
    ends = _endure(flow, orbit, frame.states(nudges)[0], steps, known, None)
    if ends is None:
        return None
    problem = take(problem, np.zeros(_COPIES, int))._replace(u=chart.encode(ends, frame.logged))
    run = _extend(flow, _with_section(flow, _extend(flow, problem, None)), None)
    for _ in range(int(np.clip(orbit.age[0] * flow.step_cost // 1024, 24, 64))):
        run = _extend(flow, run.problem, run)
        rates = run.solution.growth / run.duration[:, None]
        if not np.isfinite(run.solution.u).all():
            return None
        if run.solution.growth[:, int(not orbit.forced[0])].max() < -12:
            return None  # everything across the flow contracts: a cycle
        enough = run.cloud.shape[1] >= 4 * ORBIT_POINTS and run.solution.growth[:, 0].min() > 10
        if enough and rates[:, 0].std(ddof=1) < _PRECISION * np.sqrt(_COPIES) * rates[:, 0].mean():
            break
    if flow.stepper.implicit:
        rates[:, (~frame.extinct).sum() - 1] += run.solution.divergence / run.duration - rates.sum(axis=1)
    mean, error = rates.mean(axis=0), rates.std(axis=0, ddof=1) / np.sqrt(_COPIES)
    error = np.hypot(error, 1 / (run.duration[0] * np.sqrt(_COPIES)))
    kind, absent = _kind(orbit, frame, run, mean, error), _invaders(orbit, flow, mean, error)
    if kind == Kind.NONE or absent is None or not _stays_put(frame, run):
        return None
    found = _trap(flow, orbit, frame, run, absent, known)
    if found is None:
        return None
    solution = run.solution._replace(low=run.solution.low.min(axis=0)[None], high=run.solution.high.max(axis=0)[None])
    solution = solution._replace(integral=solution.integral.mean(axis=0)[None])
    states, average, low, high = statistics(frame, solution, run.states[:1], run.duration[:1])
    order, decaying = np.argsort(-mean), mean < -np.maximum(4 * error, 10 / run.duration[0])
    return Attractors.at(
        orbit.point,
        flow.system.wrap(found[0]),
        kind=kind,
        orbit=states,
        mean=average,
        min=low,
        max=high,
        survives=~frame.extinct,
        face_only=absent.any(),
        spectrum=mean[order],
        spectrum_error=error[order],
        return_rate=-mean[decaying].max() if decaying.any() else 0.0,
        trap=found[1],
        tolerance=_RTOL,
        lap=20 * found[2],
        stiff=flow.stepper.implicit,
    )


def _endure(flow: Flow, orbit: Orbits, y: np.ndarray, steps: Any, known: np.ndarray, plane: Any) -> np.ndarray | None:
    """Where the states `y` are after `steps`, or where they last crossed `plane`. None if one left for good."""
    traps = np.vstack([known, np.full(known.shape[1], np.nan)])
    theta = np.repeat(orbit.theta, len(y), axis=0)
    problem = Problem(flow.chart.encode(y), theta, orbit.period, _RTOL, 0.1 * _RTOL, steps, 0, len(known))
    end = flow.follow(problem._replace(sections=(known[:, 0] > 0).sum()), traps)
    if (end.outcome != RUNNING).any():
        return None
    if plane is not None:
        end = flow.follow(problem._replace(u=end.u, t=end.t, count=0), plane)
    u = end.crossing if plane is not None or orbit.forced[0] else end.u
    return flow.chart.decode(u) if np.isfinite(u).all() else None


def _kind(orbit: Orbits, frame: Frame, run: Ensemble, mean: np.ndarray, error: np.ndarray) -> Kind:
    living, duration = int((~frame.extinct).sum()), run.duration[0]
    growth, mean, error = run.solution.growth[:, :living], mean[:living], error[:living]
    if mean[0] > 5 * error[0] and mean[0] * duration > 10 and growth[:, 0].min() > 0.4 * mean[0] * duration:
        return Kind.CHAOS if mean.sum() < -1e-3 * mean[0] else Kind.NONE
    # Along a torus, tangents grow no faster than time does. Their number must match the dimension of what is filled.
    zero = np.abs(growth).max(axis=0) < 3
    sides = int(zero.sum()) - (not orbit.forced[0])
    cloud = _points(frame, run.cloud[0])
    if sides < 1 or (growth[:, ~zero] > -12).any() or len(cloud) < 128:
        return Kind.NONE
    near, far = np.median(_spacing(cloud, 6)), np.median(_spacing(cloud, 24))
    filled = near > 10 * _RTOL and abs(np.log(4) / np.log(max(far / near, 1.01)) - sides) < 0.4
    return Kind.TORUS if filled else Kind.NONE


def _invaders(orbit: Orbits, flow: Flow, mean: np.ndarray, error: np.ndarray) -> np.ndarray | None:
    """The absent populations that could grow back; None if one that is only fading could."""
    grows = np.zeros(len(mean), bool)
    grows[np.argsort(orbit.fading[0].astype(int) + orbit.absent[0], kind="stable")] = mean > -4 * error
    grows &= orbit.fading[0]
    fed = orbit.fading[0] & ~flow.chart.logged
    grows |= fed & orbit.absent[0] & (grows & fed).any()
    return None if (grows & ~orbit.absent[0]).any() else grows


def _stays_put(frame: Frame, run: Ensemble) -> bool:
    """Whether early and late crossings fill the same set, and every copy fills all of it."""
    third = run.cloud.shape[1] // 3
    early, late = _points(frame, run.cloud[:, :third]), _points(frame, run.cloud[:, -third:])
    own = [_points(frame, cloud) for cloud in run.cloud]
    first, last = _points(frame, run.cloud[0, :third]), _points(frame, run.cloud[0, -third:])
    return _covers(first, late) and _covers(last, early) and all(_covers(cloud, late[::4]) for cloud in own)


def _trap(
    flow: Flow, orbit: Orbits, frame: Frame, run: Ensemble, absent: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """A state on the attractor, a trap that hugs a dense part of the section, and the steps between visits.

    It is as thin as the attractor is there, so that it does not reach a second one that lies close by.
    """
    cloud, n, normal = _points(frame, run.cloud), flow.system.n, run.problem.normal[:1]
    count, tree = max(int(_TRAP_MASS * len(cloud)), 4 * n), KDTree(cloud)
    distances, members = tree.query(cloud[:: max(1, len(cloud) // 256)], min(count, len(cloud)))
    # Not the densest part: that may be the ghost of a cycle, which orbits visit seldom and then for long.
    patch = cloud[members[np.argsort(distances[:, -1])[len(members) // 3]]]
    centre = Frame(flow.chart, frame.states(patch[None, :1])[:, 0], frame.extinct)
    scatter = (patch - patch[0]).T @ (patch - patch[0]) / len(patch)
    longest = max(np.trace(scatter), 1e-10)
    # No thinner than the error of a crossing, or orbits on the attractor would miss it.
    scatter += (1e-4 * longest + (30 * _RTOL) ** 2) * np.eye(n)
    variances, axes = np.linalg.eigh(scatter + longest * np.diag(normal[0] ** 2 + frame.extinct[0]))
    shape = (axes / np.sqrt(variances)).T / 1.5
    near = 4 * np.quantile(_spacing(cloud, 8), 0.99) + 0.05 * length(cloud - cloud.mean(axis=0)).max()
    lap = np.where(orbit.forced, np.inf, 2 * run.duration[0] * _COPIES / len(cloud))
    for _ in range(3):
        trap = centre.trap((shape * centre.unit / frame.unit)[None], lap, normal, absent[None])
        surface = centre.shell(shape[None], (directions(n, n) @ np.linalg.inv(shape).T)[None], absent[None])
        ends = _endure(flow, orbit, centre.states(surface)[0], 4096 // flow.step_cost, known, trap)
        inside = (length((cloud - patch[0]) @ shape.T) < 1).sum()
        if ends is not None and tree.query(frame.offsets(ends[None])[0])[0].max() < near:
            steps, theta = run.solution.steps.sum() / inside, np.repeat(orbit.theta, len(ends), axis=0)
            problem = Problem(
                flow.chart.encode(ends), theta, orbit.period, _RTOL, 0.1 * _RTOL, 200 * steps, 0, pause=1.0
            )
            end = flow.follow(problem, trap)
            return (centre.state, trap, max(steps, end.steps.mean())) if (end.outcome >= 0).all() else None
        shape = 3 * shape
    return None
