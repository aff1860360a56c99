"""Stable cycles and neutral families of closed orbits, from the orbits that approach them."""

import numpy as np

from basinscope.analysis.attractors.kinds.interface import Findings, Known
from basinscope.analysis.attractors.kinds.periodic.patches import patches
from basinscope.analysis.attractors.kinds.periodic.returns import Guess, anchored, approach
from basinscope.analysis.attractors.kinds.periodic.shooting import NEUTRAL, STILL, Shot, least_period, shoot
from basinscope.analysis.attractors.kinds.trapping import invaders
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.categories import Kind
from basinscope.analysis.integration.flow import Flow, Orbits
from basinscope.analysis.integration.frame import Frame
from basinscope.analysis.linalg import has_complex_pair, without
from basinscope.analysis.rows import take

# How near a return must be, and how many make a guess. A doubled cycle comes back close to itself halfway.
_RETURNS = ((0.3, 1), (1e-2, 1), (1e-4, 1), (1e-4, 2))
_SHORTEST_WAIT, _LONGEST_WAIT = 384, 2**16  # steps for a return: ten plain laps, and more than any cycle seen so far
_OTHER_PERIOD = 0.1  # by which a nearer return's time must differ from the last, to be worth another try
_NEARER_FROM, _NEARER_DESPITE = 512, 8192  # the ages from which nearer returns are tried: at all, and after a success
_FAMILY = 100 * NEUTRAL  # how near to 1 a family's multiplier lies: a double one has the square root of the error
_OWN = 1e-3  # how far shooting may have moved a member of a family, which must be the orbit itself
_SMALL = 1e-2  # the extent of an orbit that cannot found a family


def find_cycles(flow: Flow, orbits: Orbits, known: Known) -> Findings:
    """An orbit is explained if shooting from it found a cycle or a family, or collapsed on an equilibrium."""
    tables, sources = [Findings.none(orbits).attractors], [np.zeros(0, int)]
    explained, tried = np.zeros(len(orbits.point), bool), np.zeros(len(orbits.point))
    rows = np.flatnonzero(orbits.forced | ((~orbits.fading).sum(axis=1) > 1) | flow.system.angle.any())
    lap = np.full(len(orbits.point), np.inf)
    part, reach = anchored(flow, take(orbits, rows))
    for radius, times in _RETURNS:
        if times > 1:
            left = ~explained[rows]
            rows, part, reach = rows[left], take(part, left), reach[left]
        if not len(rows):
            break
        frame, budget = part.limit(flow.chart), np.clip(part.age, _SHORTEST_WAIT, _LONGEST_WAIT // flow.step_cost)
        end = flow.returns(part, frame, radius, rtol=min(1e-5, radius * 1e-3), budget=budget)
        back, duration = end.outcome >= 0, times * end.crossing_time
        new = np.flatnonzero(back & (np.abs(duration - tried[rows]) > _OTHER_PERIOD * tried[rows]))
        tried[rows], lap[rows] = duration, np.minimum(lap[rows], duration)
        if len(new):
            guess = take(Guess(frame.state, duration, times * end.steps, np.zeros(len(rows))), new)
            guess, worthy = approach(flow, take(part, new), guess, reach[new], lap[rows[new]], min(1, 30 * radius))
            new = new[worthy]
            found = _from_guesses(flow, take(part, new), take(guess, worthy), known)
            tables.append(found.attractors)
            sources.append(rows[new[found.source]])
            explained[rows[new[found.explained]]] = True
        # Even where shooting found a cycle, the orbit may be on a longer one that passes close to itself.
        old_enough = np.where(explained[rows] & ~part.forced, _NEARER_DESPITE, _NEARER_FROM)
        again = back & (part.age * flow.step_cost >= old_enough)
        rows, part, reach = rows[again], take(part, again), reach[again]
    table = Attractors.concat(tables)
    kept = ~_beside_a_hopf_point(flow, table, known)
    return Findings(table.take(kept), np.concatenate(sources)[kept], np.flatnonzero(explained))


def _from_guesses(flow: Flow, orbits: Orbits, guess: Guess, known: Known) -> Findings:
    explained = known.captures(flow, orbits.point, flow.chart.encode(guess.state), 2 * guess.steps + 64)
    new = np.flatnonzero(~explained)
    shot, explained[new] = shoot(flow, take(orbits, new), take(guess, new))
    if shot is None or (shot := least_period(flow, take(orbits, new), shot)) is None:
        return Findings.none(orbits)._replace(explained=np.flatnonzero(explained))
    table, kept = _judge(flow, take(orbits, new[shot.source]), shot)
    source = new[shot.source[kept]]
    return Findings(table, source, np.append(np.flatnonzero(explained), source))


def _beside_a_hopf_point(flow: Flow, table: Attractors, known: Known) -> np.ndarray:
    """The small neutral orbits of points without a large one. Close to a Hopf point, small orbits all but close."""
    neutral = table.kind == Kind.NEUTRAL_ORBITS
    small = (table.max - table.min < _SMALL * np.minimum(flow.system.width, np.abs(table.mean))).all(axis=1)
    families = np.append(table.point[neutral & ~small], known.table.point[known.table.kind == Kind.NEUTRAL_ORBITS])
    return neutral & small & ~np.isin(table.point, families)


def _judge(flow: Flow, orbits: Orbits, shot: Shot) -> tuple[Attractors, np.ndarray]:
    """The table of the closed orbits that attract or are neutral, and which they are."""
    frame = Frame(flow.chart, shot.state, orbits.fading)
    absent = invaders(shot.return_map, frame.extinct, lambda values: np.abs(values) > 1 - NEUTRAL)
    shot = shot._replace(return_map=without(shot.return_map, absent))
    multipliers = np.linalg.eigvals(shot.return_map).astype(complex)
    growth = np.abs(multipliers).max(axis=1)
    allowed = ~(absent & ~orbits.absent).any(axis=1)
    stable = allowed & (growth < 1 - NEUTRAL)
    neutral = allowed & ~stable & (growth < 1 + _FAMILY) & (shot.moved < _OWN)
    neutral &= (np.abs(multipliers - 1) < _FAMILY).any(axis=1)
    still, spirals = shot.size < STILL, has_complex_pair(multipliers)
    resting = np.where(neutral, Kind.EQUILIBRIUM_LINE, np.where(spirals, Kind.SPIRAL, Kind.NODE))

    spectrum, each = shot.exponents.copy(), np.flatnonzero(~orbits.forced)
    spectrum[each, np.abs(spectrum[each]).argmin(axis=1)] = 0
    decaying = np.where(spectrum < 0, spectrum, -np.inf).max(axis=1)
    table = Attractors.at(
        orbits.point,
        flow.system.wrap(shot.state),
        kind=np.where(still, resting, np.where(neutral, Kind.NEUTRAL_ORBITS, Kind.CYCLE)),
        **{name: getattr(shot, name) for name in ("orbit", "mean", "min", "max")},
        survives=~frame.extinct,
        face_only=absent.any(axis=1),
        period=np.where(still | neutral, np.nan, shot.duration),
        spectrum=-np.sort(-spectrum, axis=1),
        return_rate=np.where(stable, -decaying, 0.0),
        lap=2 * shot.steps + 256,
        stiff=flow.stepper.implicit,
    )
    if (rows := np.flatnonzero(stable)).size:
        found = patches(flow, take(orbits, rows), take(shot, rows), absent[rows], 1 - growth[rows])
        table.trap[rows], table.tolerance[rows] = found
    kept = neutral | ~np.isnan(table.trap[:, 0])
    return table.take(kept), kept
