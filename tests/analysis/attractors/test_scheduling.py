"""The timetable and the agenda, against a scripted `Dynamics` that integrates nothing.

An orbit's state is its own number, which never changes. A trap takes the orbit whose number is its centre, or all
orbits if that is `ALL`. Each step lasts one unit of time.
"""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest

from basinscope.analysis.attractors.kinds.interface import MATURE, Definition, Findings
from basinscope.analysis.attractors.register import Register
from basinscope.analysis.attractors.rounds import InitialStates, Rounds
from basinscope.analysis.attractors.settings import Settings
from basinscope.analysis.attractors.table import Attractors
from basinscope.analysis.attractors.timetable import LONGEST_ROUND, timetable
from basinscope.analysis.categories import Code, Kind, Reason
from basinscope.analysis.dynamics.interface import Diagnosis, Dynamics
from basinscope.analysis.integration.devices import Devices
from basinscope.analysis.integration.legs import RUNNING, LegEnd, Position
from basinscope.analysis.integration.runner import Runner
from basinscope.analysis.integration.traps import Trap

ALL = -1.0


class Scripted(Dynamics):
    system = SimpleNamespace(
        resets=(),
        n=1,
        singular_faces=(),
        width=np.ones(1),
        population=np.zeros(1, bool),
        vanished=lambda y: np.zeros(y.shape, bool),
    )
    step_cost = following_cost = 1
    stiff = False
    lanes = 64

    def __init__(self, points=1, pinned=(), stiffness=0.0, diagnosed=Reason.NONE):
        self.thetas = np.zeros((points, 0))
        self.runner = Runner(Devices(host=None), points=points)
        self.pinned = pinned
        self.stiffness = stiffness
        self.diagnosed = diagnosed
        self.costly = self
        self.budgets = []

    @property
    def for_stiff_orbits(self):
        return self.costly

    def position(self, state, phase=0.0):
        return Position(u=state, phase=phase, memory=None)

    def states(self, u):
        return u

    def follow(self, legs, traps=None):
        self.budgets.append(legs.budget)
        u = legs.start.u
        centres = Trap.unpack(traps, 1).centre[:, 0]
        outcome = np.full(len(u), RUNNING)
        for leg, (first, count) in enumerate(zip(legs.traps.first, legs.traps.count)):
            takers = [row for row in range(first, first + count) if centres[row] in (ALL, u[leg, 0])]
            outcome[leg] = takers[0] if takers else RUNNING
        steps = np.full(len(u), legs.budget)
        zeros = np.zeros(len(u))
        return LegEnd(
            outcome=outcome,
            position=Position(u=u, phase=zeros, memory=None),
            elapsed=steps,
            steps=steps,
            invalid_steps=zeros,
            crossing=u,
            crossing_time=zeros,
            peak=u,
            trough=u,
            nearest=zeros,
        )

    def hindrance(self, position):
        return np.where(np.isin(position.u[:, 0], self.pinned), Reason.NEAR_SADDLE, Reason.NONE)

    def diagnose(self, point, before, end, steps_left):
        return Diagnosis(reason=np.full(len(point), self.diagnosed), stiffness=np.full(len(point), self.stiffness))


class Look(NamedTuple):
    age: int
    orbits: list


class Finder:
    """Keeps what it is shown. `traps` gives the centres of the traps that a look finds, one for each orbit at most."""

    def __init__(self, traps=lambda look: [], explains=False, irregular=False):
        self.traps = traps
        self.explains = explains
        self.irregular = irregular
        self.looks = []

    @property
    def ages(self):
        return [look.age for look in self.looks]

    def definition(self):
        def same(dynamics, found, known):
            return found.state[:, 0] == known.state[:, 0]

        label = Kind.CHAOS if self.irregular else Kind.CYCLE
        return Definition(labels=(label,), same=same, find=self.find, irregular=self.irregular)

    def find(self, dynamics, orbits, known):
        self.looks.append(Look(age=int(orbits.steps[0]) * dynamics.step_cost, orbits=orbits.state[:, 0].tolist()))
        centre = np.array(self.traps(self.looks[-1]), float)[:, None]
        trap = Trap(patience=0 * centre[:, 0], centre=centre, linear=centre, normal=centre, shape=centre[:, None])
        source = np.arange(len(centre))
        every = np.arange(len(orbits.point))
        return Findings(
            attractors=Attractors.at(orbits.point[source], centre, kind=Kind.CYCLE, trap=trap.pack()),
            source=source,
            explained=every if self.explains else every[:0],
            recurred=every if self.irregular else every[:0],
        )


def run(dynamics, *finders, orbits=8, max_steps=Settings.max_steps):
    register = Register(dynamics, Attractors.empty(1), kinds=[finder.definition() for finder in finders])
    point = np.repeat(np.arange(dynamics.points), orbits)
    starts = InitialStates(point=point, state=np.arange(len(point), dtype=float)[:, None], phase=np.zeros(len(point)))
    rounds = Rounds(register, Settings(max_steps=max_steps), starts)
    rounds.run()
    return rounds


@pytest.mark.parametrize("first", [1, 100, 128, 1000, 3 * LONGEST_ROUND])
@pytest.mark.parametrize("last_age", [1, 777, 500_000])
def test_the_timetable_holds_for_rounds_of_any_length(first, last_age):
    rounds = list(timetable(last_age, first=first))
    ages = [round_.age for round_ in rounds]
    assert ages == np.cumsum([round_.steps for round_ in rounds]).tolist() and ages[-1] == last_age
    assert all(0 < round_.steps <= LONGEST_ROUND for round_ in rounds)
    milestones = np.array([round_.age for round_ in rounds if round_.milestone])
    assert (milestones[1:] >= 2 * milestones[:-1]).all() and (milestones[1:] < 3 * milestones[:-1]).all()
    assert 2 * milestones[-1] > last_age
    assert all(one.pauses != other.pauses for one, other in zip(rounds[4:], rounds[5:]))


def test_a_trap_that_is_found_takes_all_orbits_in_the_next_round():
    finder = Finder(traps=lambda look: [ALL])
    dynamics = Scripted()
    rounds = run(dynamics, finder)
    assert (rounds.label == 0).all() and len(finder.looks) == 1
    assert sum(dynamics.budgets) == 2 * finder.ages[0] < MATURE


def test_vain_examinations_cost_no_more_than_twice_the_last_and_end_with_one_at_max_steps():
    finder = Finder()
    dynamics = Scripted()
    rounds = run(dynamics, finder)
    assert (rounds.label == Code.UNRESOLVED).all() and (rounds.reason == Reason.STILL_MOVING).all()
    assert sum(dynamics.budgets) == finder.ages[-1] == Settings.max_steps
    assert sum(finder.ages[:-1]) < 2 * finder.ages[-2]


def test_a_trap_from_the_last_examination_still_gets_a_round():
    rounds = run(Scripted(), Finder(traps=lambda look: [ALL] * (look.age == 5000)), max_steps=5000)
    assert (rounds.label == 0).all()


def test_a_point_with_many_attractors_is_examined_ever_more_widely():
    finder = Finder(traps=lambda look: look.orbits)
    rounds = run(Scripted(), finder, orbits=300)
    assert len(set(rounds.label.tolist())) == 300 and rounds.label.min() == 0
    assert len(finder.looks) <= 7 and finder.ages[-1] <= 3 * LONGEST_ROUND


@pytest.mark.parametrize("orbits", [2, 3, 4, 5])
def test_every_one_of_a_few_orbits_gets_its_turn(orbits):
    finder = Finder()
    run(Scripted(), finder, orbits=orbits)
    assert {orbit for look in finder.looks for orbit in look.orbits} == set(range(orbits))


def test_pinned_orbits_leave_the_early_examinations_to_the_others_and_still_get_a_turn():
    finder = Finder()
    rounds = run(Scripted(pinned=range(1, 64)), finder, orbits=64)
    assert all(look.orbits == [0] for look in finder.looks if look.age <= MATURE)
    assert any(max(look.orbits) > 0 for look in finder.looks)
    assert rounds.reason.tolist() == [Reason.STILL_MOVING] + 63 * [Reason.NEAR_SADDLE]


@pytest.mark.parametrize(("explains", "first_look"), [(False, MATURE), (True, 8 * MATURE)])
def test_the_costly_finder_comes_last_however_it_is_listed(explains, first_look):
    costly = Finder(irregular=True)
    run(Scripted(), costly, Finder(explains=explains))
    assert costly.ages[0] == first_look


def test_a_point_whose_orbits_recur_in_vain_is_checked_ever_less_often_and_then_given_up():
    costly = Finder(irregular=True)
    dynamics = Scripted()
    rounds = run(dynamics, costly, orbits=64)
    assert costly.ages == [MATURE, 4 * MATURE, 16 * MATURE]
    assert (rounds.label == Code.UNRESOLVED).all() and (rounds.reason == Reason.EXPONENTS_UNCLEAR).all()
    assert sum(dynamics.budgets) < Settings.max_steps / 4


def test_a_diagnosis_ends_an_orbit_only_after_it_has_been_examined_in_vain():
    finder = Finder()
    dynamics = Scripted(diagnosed=Reason.CRASHED)
    rounds = run(dynamics, finder)
    assert (rounds.reason == Reason.CRASHED).all() and sum(dynamics.budgets) == finder.ages[-1] == 2 * MATURE

    rounds = run(Scripted(diagnosed=Reason.CRASHED), Finder(traps=lambda look: [ALL] * (look.age == 2 * MATURE)))
    assert (rounds.label == 0).all()


@pytest.mark.parametrize(("stiffness", "switches_at"), [(10, None), (100, 2**18), (10**4, 2 * MATURE)])
def test_stiff_orbits_move_to_costly_steps_once_those_repay(stiffness, switches_at):
    dynamics = Scripted(stiffness=stiffness)
    dynamics.costly = Scripted()
    dynamics.costly.step_cost = dynamics.costly.following_cost = 16
    run(dynamics, Finder())
    assert sum(dynamics.budgets) == (switches_at or Settings.max_steps)
    assert sum(dynamics.budgets) + 16 * sum(dynamics.costly.budgets) == Settings.max_steps
