"""Follow one orbit, in stretches that triple in length, until it shows what it is."""

import numpy as np

from benchmarks.corpus.fates import Fate
from benchmarks.corpus.field import Field
from benchmarks.corpus.solvers import Solver
from benchmarks.corpus.stretch import Stretch

FIRST_STEPS = 750  # some 60 laps
# The first stretch, counted from 0, on which each verdict may be given. Rest may be found on any.
CYCLE_FROM, CHAOS_FROM, GROWTH_FROM, TORUS_FROM, LAST = 0, 2, 3, 3, 4
HORIZON = 1e9  # steps are unbounded at rest, so a stretch ends at this time, or at a hundred times its first

# In sides of the box. An orbit has escaped if it is beyond the first, if it is beyond the second after the patience
# that chaos gets and still rising, or if the solver cannot carry it on from beyond the third.
VAST, FAR, BLOWN_UP = 1e100, 1e12, 1e3
GROWTH = 1.15  # from one stretch to the next: size as the eighth root of the steps, for escapes that turn ever faster
STILL = 1e-6  # of the box: the most that an orbit at rest moves in the later half of a stretch
ZERO = 1e-9  # of the largest eigenvalue: the least that is told from 0
SMALL, GONE = np.log(1e-6), np.log(1e-100)  # of the box: a state in a trough, and one that has died out
DEEP = -500.0  # the logarithm of a trough so deep that it is taken for a heteroclinic cycle's, if they still deepen
REGULAR, CHAOTIC = 12.0, 30.0  # e-folds between twins over a stretch: shear gives about log(laps), chaos far more


def follow(field: Field, solver: Solver, start: np.ndarray, patience: int = 0) -> Fate:
    """Each unit of `patience` triples the steps that pass before anything but rest is believed."""
    start = np.where(field.logs & (start == 0), 1e-200, start)  # an attractor in a face must hold against a trace
    t, u, signs = 0.0, field.encode(start), np.sign(start)
    stretches: list[Stretch] = []
    steps = 0
    for index in range(LAST + patience + 1):
        count = FIRST_STEPS * 3**index
        steps += count
        times, states = solver.record(t, u, signs, max(HORIZON, 100 * t), count)
        stretches.append(stretch := tidied(field, times, states, signs))
        broken = len(stretch.t) < 2 or not np.isfinite(stretch.x[-1]).all() or times[-1] - times[-2] < 1e-15 * times[-1]
        if fate := heteroclinic(stretches) or _ended(stretches, states, broken, index - patience, solver):
            break
        t, u = stretch.t[-1], np.where(field.system.angles, stretch.u[-1] % (2 * np.pi), stretch.u[-1])
    else:
        fate = measured("unsettled", stretch)
    fate.steps = steps
    return fate


def tidied(field: Field, times: np.ndarray, states: np.ndarray, signs: np.ndarray) -> Stretch:
    """Without the slivers of steps that events leave, which would upset interpolation."""
    gaps = np.diff(times)
    around = np.maximum(np.append(gaps[4:], np.zeros(4))[: len(gaps)], np.append(np.zeros(4), gaps)[: len(gaps)])
    kept = np.append(True, gaps > 1e-4 * around) & np.isfinite(states.sum(axis=1))
    return Stretch(field, times[kept], states[kept], signs)


def _ended(stretches: list[Stretch], states: np.ndarray, broken: bool, stage: int, solver: Solver) -> Fate | None:
    stretch = stretches[-1]
    last = Stretch(stretch.field, np.zeros(1), states[np.isfinite(states).all(axis=1)][-1:], stretch.signs)
    size = last.size.max(initial=0)
    if size > (BLOWN_UP if broken else VAST) or (stage >= CHAOS_FROM and size > max(FAR, stretches[-2].size.max())):
        return Fate("escaped")
    if broken and len(stretch.t) < 2:
        return Fate("unsettled")
    if stage >= GROWTH_FROM and _growing(stretches):
        return Fate("escaped")
    if fate := rest(stretch):
        return fate
    if (fate := _periodic(stretch, stage)) and len(stretches) > CHAOS_FROM and twin_parts(stretch.last(0.5), solver):
        fate = None  # chaos in narrow bands comes back closely too
    return fate or irregular(stretch, stage, solver)


def twin_parts(stretch: Stretch, solver: Solver) -> bool:
    exponent, error = stretch.exponent(solver)
    return exponent * (stretch.t[-1] - stretch.t[0]) > REGULAR and exponent > 3 * error


def _growing(stretches: list[Stretch]) -> bool:
    """Whether it is outside the box, and has grown through the last three stretches and through each part of one."""
    sizes = np.array([stretch.size.max() for stretch in stretches[-3:]])
    parts = [part.max(initial=0) for part in np.array_split(stretches[-1].size, 6)]
    return bool(sizes[-1] > 1 and (sizes[1:] > GROWTH * sizes[:-1]).all() and (np.diff(parts) > 0).all())


def depths_of(stretch: Stretch) -> np.ndarray:
    """The logarithms of the states that have one, as shares of the box."""
    logs = stretch.field.logs
    return stretch.u[:, logs] - np.log(stretch.field.system.width[logs])


def _invaded(stretch: Stretch) -> bool:
    """Whether a state that is too small to show is on its way back."""
    depths = depths_of(stretch)
    return bool(((depths.max(axis=0) < SMALL) & (depths[-1] > depths[0] + 1e-3)).any())


def heteroclinic(stretches: list[Stretch]) -> Fate | None:
    """A state comes back from three troughs running, each deeper than the last, and the last very deep."""
    field = stretches[0].field
    if not field.logs.any():
        return None
    t, u = np.concatenate([s.t for s in stretches]), np.concatenate([s.u for s in stretches])
    for depth in depths_of(Stretch(field, t, u, stretches[0].signs)).T:
        backs = np.flatnonzero((depth[:-1] < SMALL) & (depth[1:] >= SMALL)) + 1
        troughs = np.array([part.min() for part in np.split(depth, backs)[:-1]])
        for i in np.flatnonzero(troughs[2:] < DEEP)[:1] + 2:
            if troughs[i] < 1.01 * troughs[i - 1] < 1.01**2 * troughs[i - 2]:
                lap = slice(backs[i - 1], backs[i])
                return measured("heteroclinic", Stretch(field, t[lap], u[lap], stretches[0].signs))
    return None


def rest(stretch: Stretch) -> Fate | None:
    field, late = stretch.field, stretch.last(0.5)
    width, x = field.system.width, late.x[-1]
    if (np.ptp(late.x, axis=0) > STILL * width).any():
        return None
    if late.t[-1] - late.t[0] < (field.forcing_period or 0):
        return None
    fate = measured("rest", late)
    fate.low = fate.high = fate.mean = x.tolist()
    jacobian = field.jacobian(late.t[-1], x) * width / width[:, None]
    beside = [field.jacobian(late.t[-1], x + side * 100 * STILL * width) * width / width[:, None] for side in (-1, 1)]
    pushes = [field.rates(late.t[-1], x + side * 100 * STILL * width) / width for side in (-1, 1)]
    scale = np.abs(jacobian).max()
    # At a kink the Jacobians on the two sides differ, and at a jump the rates do. Eigenvalues then prove nothing.
    smooth = np.abs(beside[0] - beside[1]).max() < 0.1 * scale and np.abs(pushes).max() < 1e3 * STILL * scale
    if field.forcing_period or not smooth:
        return None if _invaded(late) else fate
    values = np.linalg.eigvals(jacobian)
    newton = np.linalg.lstsq(jacobian, field.rates(0.0, x) / width, rcond=ZERO)[0]
    if values.real.max() > STILL * scale or np.abs(newton).max() > 10 * STILL:
        return None
    least, turning = np.abs(values).min() / scale, np.abs(values.imag).max() / scale
    fate.exponent, fate.exponent_error = float(values.real.max()), float(10 * STILL * scale)
    fate.isolated = _told(least > 10 * STILL, least < ZERO)
    fate.spirals = _told(turning > np.sqrt(STILL), turning == 0)  # an error e splits a double eigenvalue by sqrt(e)
    return fate


def _periodic(stretch: Stretch, stage: int) -> Fate | None:
    period = stretch.period() if stage >= CYCLE_FROM and len(stretch.t) > 100 else None
    if period is None or _invaded(lap := stretch.last_lap(period)):
        return None
    return cycle(lap, period)


def cycle(lap: Stretch, period: float) -> Fate:
    fate = measured("periodic", lap)
    share, size = lap.divergence()
    fate.period, fate.attracts = period, _told(size > ZERO and share < -1e-2, size <= ZERO or abs(share) < 1e-4)
    return fate


def irregular(stretch: Stretch, stage: int, solver: Solver) -> Fate | None:
    """Chaos or a torus, if the two halves of the stretch fill much the same range."""
    if stage < CHAOS_FROM or len(stretch.t) < 100 or _invaded(stretch):
        return None
    system = stretch.field.system
    halves = np.array_split(stretch.x[:, ~system.angles] / system.width[~system.angles], 2)
    early, late = (np.quantile(half[::7], [0.01, 0.99], axis=0) for half in halves)
    drift = (np.abs(early - late) / np.maximum(late[1] - late[0], STILL)).max(initial=0)
    if drift > 0.5:
        return None
    exponent, error = stretch.exponent(solver)
    folds = exponent * (stretch.t[-1] - stretch.t[0])
    chaotic = folds > CHAOTIC and exponent > 3 * error
    if not chaotic and not (stage >= TORUS_FROM and abs(folds) < REGULAR and drift < 0.05):
        return None
    fate = measured("chaotic" if chaotic else "quasiperiodic", stretch)
    share, size = stretch.divergence()
    fate.attracts = _told(size > ZERO and share < -0.1, size <= ZERO)
    fate.exponent, fate.exponent_error = exponent, float(np.hypot(error, REGULAR / 2 / (stretch.t[-1] - stretch.t[0])))
    return fate


def _told(yes: bool, no: bool) -> bool | None:
    return True if yes else False if no else None


def measured(kind: str, stretch: Stretch) -> Fate:
    gone = stretch.field.logs.copy()
    gone[stretch.field.logs] = depths_of(stretch).max(axis=0) < GONE
    bulk = np.quantile(stretch.x[:: 1 + len(stretch.t) // 4000], [0.02, 0.98], axis=0)
    rows = [stretch.x.min(axis=0), stretch.x.max(axis=0), *stretch.means(), *bulk, gone]
    return Fate(kind, *(row.tolist() for row in rows), pace=stretch.pace())
