"""Follow one orbit of a community: through its deaths, and then until it shows what it is and who survives.

A population under a power below 1 dies when its loss per head passes `COLLAPSE`, and the orbit goes on without it. Any
other is followed in its logarithm for ever, and counts as extinct once it is negligible and is seen to keep falling.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from benchmarks.corpus import following
from benchmarks.corpus.community import NEGLIGIBLE, Community
from benchmarks.corpus.fates import Fate
from benchmarks.corpus.field import Field
from benchmarks.corpus.solvers import Solver
from benchmarks.corpus.stretch import Stretch
from benchmarks.corpus.systems import System

TRACE = 1e-200  # stands for a zero in a start, since an attractor in a face must hold against a trace
BURIED = -300.0  # stands for the logarithm of a dead population: below `following.GONE`, and too small to round others
LEAST_CHANGE = 1e-3  # of a logarithm, over a lap or half a stretch: less is neither a rise nor a fall
CLOSED = 1e-6  # of each logarithm: a return this close after whole periods of the forcing, twice running, closes it
NEARLY_CLOSED = 1e-4  # an earlier return this close gives the least period, of an orbit that converges from both sides
ALTERNATING = 1e-2  # with a multiplier all but -1, returns this far apart may yet converge, far too slowly to see
NEAR_THE_MIDDLE = 0.4  # of the way between them: at the middle itself, only errors would be left to compare
SETTLING_LAPS = 128
MOST_PERIODS = 256  # of the forcing, in one cycle
FEWEST_SAMPLES = 100  # of a stretch in which a cycle is sought


class CommunityFollower:
    def __init__(self, system: System, solver_for: Callable[[Field], Solver]) -> None:
        self._system = system
        self._solver_for = solver_for
        self._whole = Community(system, dead=np.zeros(len(system.states), bool))
        self._faces: dict[bytes, tuple[Community, Solver]] = {}

    def follow(self, start: np.ndarray, patience: int = 0) -> Fate:
        """Each unit of `patience` triples the steps that pass before anything but rest is believed."""
        # A singular point may attract from some directions only, so a trace in one of them would prove nothing.
        dead = self._whole.singular(start == 0)
        t = 0.0
        u = np.log(np.maximum(start, TRACE))
        steps = 0
        stretches: list[Stretch] = []  # since the last death
        fate = None
        for _ in range(len(start) + following.LAST + patience + 1):
            community, solver = self._face(dead)
            u = np.where(dead, BURIED, u)
            if not (dying := community.collapsing(t, u)).any():
                count = following.FIRST_STEPS * 3 ** len(stretches)
                signs = 1.0 * ~dead
                times, states = solver.record(t, u, signs, following.HORIZON, count)
                steps += count
                t = times[-1]
                u = states[-1]
                dying = community.collapsing(t, u)
            if dying.any():
                dead = dead | dying
                stretches = []
                continue
            stretches.append(following.tidied(community, times, states, signs))
            if len(stretches[-1].t) < 2 or not np.isfinite(u).all():
                break
            stage = len(stretches) - 1 - patience
            fate = _ended(stretches, stage, solver)
            if fate or stage == following.LAST or t >= following.HORIZON:
                break
        fate = fate or Fate("unsettled")
        fate.steps = steps
        return fate

    def _face(self, dead: np.ndarray) -> tuple[Community, Solver]:
        if dead.tobytes() not in self._faces:
            community = Community(self._system, dead)
            self._faces[dead.tobytes()] = (community, self._solver_for(community))
        return self._faces[dead.tobytes()]


def _ended(stretches: list[Stretch], stage: int, solver: Solver) -> Fate | None:
    stretch = stretches[-1]
    return (
        _rest(stretch.last(0.5), solver)
        or _periodic(stretch, stage, solver)
        or following.heteroclinic(stretches)
        or _irregular(stretch, stage, solver)
    )


def _rest(late: Stretch, solver: Solver) -> Fate | None:
    community = late.field
    if (np.ptp(late.x, axis=0) > following.STILL * community.system.width).any():
        return None
    # Under forcing a logarithm rises and falls within each period, so it is compared across a whole one.
    lap = _next_lap(late, community.forcing_period, solver) if community.forcing_period else late
    absent = _absent(late)
    if not _repeats(lap) or (absent != _absent(lap)).any():
        return None
    singular = community.singular(absent)
    fate = _singular_rest(late) if singular.any() and not community.forcing_period else following.rest(late)
    return _with_extinct(fate, late)


def _singular_rest(late: Stretch) -> Fate | None:
    """The field has no Jacobian, and so no exponent. The survivors must still be stable among themselves."""
    fate = following.measured("rest", late)
    fate.low = fate.high = fate.mean = late.x[-1].tolist()
    living = ~_absent(late)
    values = np.linalg.eigvals(late.field.jacobian(0.0, late.x[-1])[np.ix_(living, living)])
    if (values.real > -following.STILL * np.abs(values).max(initial=0)).any():
        return None
    fate.isolated = True
    return fate


def _periodic(stretch: Stretch, stage: int, solver: Solver) -> Fate | None:
    if stage < following.CYCLE_FROM or len(stretch.t) < FEWEST_SAMPLES:
        return None
    period = _forced_period(stretch, solver) if stretch.field.forcing_period else stretch.period()
    if period is None:
        return None
    lap = _next_lap(stretch, period, solver)
    at_rest = (np.ptp(lap.x, axis=0) <= following.STILL * lap.field.system.width).all()
    if at_rest or not _repeats(lap):
        return None
    if stage >= following.CHAOS_FROM and following.twin_parts(stretch.last(0.5), solver):
        return None  # chaos in narrow bands comes back closely too
    return _with_extinct(following.cycle(lap, period), lap)


def _forced_period(stretch: Stretch, solver: Solver) -> float | None:
    """The orbit is carried on by whole periods, since samples cannot be interpolated across a switch."""
    period = stretch.field.forcing_period
    living = ~_absent(stretch.last(0.25))
    count = min(2 * MOST_PERIODS, int((stretch.t[-1] - stretch.t[0]) / period / 2))
    u = stretch.u[-1]
    gaps = [0.0]
    visited = [u]
    for done in range(1, count + 1):
        u = solver.advance(stretch.t[-1] + (done - 1) * period, u, stretch.signs, stretch.t[-1] + done * period)
        gaps.append(np.abs(u - stretch.u[-1])[living].max(initial=0))
        visited.append(u)
        laps = done // 2
        if done % 2 == 0 and max(gaps[laps], gaps[done]) < CLOSED:
            least = next(n for n in range(1, laps + 1) if laps % n == 0 and gaps[n] < NEARLY_CLOSED)
            half = least // 2
            may_alternate = least % 2 == 0 and gaps[half] < ALTERNATING
            between = visited[0] + NEAR_THE_MIDDLE * (visited[half] - visited[0])
            if may_alternate and _attracts(between, half * period, stretch, solver):
                return half * period
            return least * period
    return None


def _attracts(u: np.ndarray, period: float, stretch: Stretch, solver: Solver) -> bool:
    """Whether an orbit from `u` closes ever more nearly. Just past a period doubling it would open up."""
    living = ~_absent(stretch.last(0.25))
    gaps = []
    for lap in range(2 * SETTLING_LAPS):
        began = stretch.t[-1] + lap * period
        before = u
        u = solver.advance(began, u, stretch.signs, began + period)
        gaps.append(np.abs(u - before)[living].max(initial=0))
    return bool(gaps[-1] < gaps[SETTLING_LAPS - 1])


def _irregular(stretch: Stretch, stage: int, solver: Solver) -> Fate | None:
    dimension = np.count_nonzero(~_absent(stretch)) + bool(stretch.field.forcing_period)
    if dimension < 3 or not _dying_out(stretch):  # a plane has room for neither a torus nor chaos
        return None
    return _with_extinct(following.irregular(stretch, stage, solver), stretch)


def _next_lap(stretch: Stretch, period: float, solver: Solver) -> Stretch:
    times, states = solver.record_finely(stretch.t[-1], stretch.u[-1], stretch.signs, stretch.t[-1] + period)
    return Stretch(field=stretch.field, t=times, u=states, signs=stretch.signs)


def _absent(stretch: Stretch) -> np.ndarray:
    return following.depths_of(stretch).max(axis=0) < np.log(NEGLIGIBLE)


def _repeats(lap: Stretch) -> bool:
    """Whether the survivors end as they began, however rare they are, and the others are dying out."""
    change = np.abs(lap.u[-1] - lap.u[0])
    return bool((change[~_absent(lap)] < LEAST_CHANGE).all()) and _dying_out(lap)


def _dying_out(stretch: Stretch) -> bool:
    """Whether every absent population is dead or falls, and will go on falling.

    Where a denominator vanishes, the rates depend on the shares of its populations. One that falls may then return,
    once another has fallen past it. So no share may be rising.
    """
    community = stretch.field
    absent = _absent(stretch)
    ends = stretch.u[[0, -1]]
    if (np.diff(ends[:, absent & ~community.dead], axis=0) > -LEAST_CHANGE).any():
        return False
    for ratio in community.ratios:
        members = ends[:, ratio & ~community.dead]
        shares = members - logsumexp(members, axis=1, keepdims=True)
        if absent[ratio].all() and (np.diff(shares, axis=0) > LEAST_CHANGE).any():
            return False
    return True


def _with_extinct(fate: Fate | None, stretch: Stretch) -> Fate | None:
    if fate is not None:
        fate.extinct = _absent(stretch).tolist()
    return fate
