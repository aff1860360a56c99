"""The corpus's judge, on labels and fates that are made up."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.corpus.fates import Fate, Label
from benchmarks.corpus.judge import Judge

JUDGE = Judge(width=np.array([10.0, 10.0]), angles=np.array([False, False]))
RANGE = {"low": [-1.0, 0.0], "high": [1.0, 4.0], "mean": [0.0, 2.0]}
POINT = {"low": [1.0, 2.0], "high": [1.0, 2.0], "mean": [1.0, 2.0]}
SEEN = {"gone": [False, False], "mean_error": [0.02, 0.02], "bulk_low": [-0.9, 0.1], "bulk_high": [0.9, 3.9], "pace": 1}

REST = Fate("rest", **POINT, **SEEN, exponent=-0.5, exponent_error=1e-5, spirals=False, isolated=True)
PERIODIC = Fate("periodic", **RANGE, **SEEN, period=6.0, attracts=True)
CHAOTIC = Fate("chaotic", **RANGE, **SEEN, exponent=0.1, exponent_error=0.004, attracts=True)
ESCAPED, UNSETTLED = Fate("escaped"), Fate("unsettled")

NODE = Label("node", 0, **POINT, survives=[True, True], exponent=-0.5)
CYCLE = Label("cycle", 0, **RANGE, survives=[True, True], period=6.0)
CHAOS = Label("chaos", 0, **RANGE, survives=[True, True], exponent=0.1, exponent_error=0.001)
NEUTRAL, DIVERGED = Label("neutral_orbits", 0), Label("diverged")


def moved(end, by):
    return replace(end, **{name: np.add(getattr(end, name), [by, 0]).tolist() for name in RANGE})


@pytest.mark.parametrize(
    ("label", "fate", "objection"),
    [
        (NODE, REST, ""),
        (moved(NODE, 0.01), REST, "place"),
        (replace(NODE, kind="spiral"), REST, "kind"),
        (replace(NODE, kind="spiral"), replace(REST, spirals=None), ""),
        (replace(NODE, kind="equilibrium_line"), REST, "kind"),
        (replace(NODE, survives=[True, False]), REST, "survivors"),
        (replace(NODE, exponent=-1.0), REST, "exponent"),
        (CYCLE, PERIODIC, ""),
        (replace(CYCLE, period=12.0), PERIODIC, "period"),
        (moved(CYCLE, 0.1), PERIODIC, "extent"),
        (CYCLE, replace(PERIODIC, attracts=False), "kind"),
        (CYCLE, CHAOTIC, "kind"),
        (CHAOS, replace(CHAOTIC, low=[-3.0, 0.0], mean=[0.1, 2.0], exponent=0.11), ""),
        (replace(CHAOS, mean=[0.5, 2.0]), CHAOTIC, "mean"),
        (replace(CHAOS, low=[0.0, 0.0]), CHAOTIC, "extent"),
        (replace(CHAOS, exponent=0.15), CHAOTIC, "exponent"),
        (replace(CHAOS, exponent=np.nan), CHAOTIC, "exponent"),
        (CHAOS, ESCAPED, "kind"),
        (DIVERGED, ESCAPED, ""),
        (DIVERGED, CHAOTIC, "kind"),
        (NEUTRAL, PERIODIC, "kind"),
        (replace(NEUTRAL, exponent=0.001), replace(PERIODIC, attracts=False), ""),
        (replace(NEUTRAL, exponent=0.1), replace(PERIODIC, attracts=False), "exponent"),
        (replace(NEUTRAL, exponent=0.001), replace(CHAOTIC, attracts=False), "exponent"),
    ],
)
def test_objections(label, fate, objection):
    assert JUDGE.objection(label, fate) == objection


@pytest.mark.parametrize(
    ("label", "first", "second", "verdict"),
    [
        (NODE, [REST, REST], None, "right"),  # no second opinion is drawn
        (Label("unresolved"), [REST, REST], None, "unresolved"),
        (NODE, [CHAOTIC, CHAOTIC], [REST, REST], "right"),  # a long transient
        (CHAOS, [], [REST, REST, REST], "wrong"),
        (CHAOS, [CHAOTIC, REST], [REST, REST, REST], "wrong"),
        (DIVERGED, [REST, REST], [REST, UNSETTLED, REST], "wrong"),
        (DIVERGED, [REST, REST], [REST, REST, ESCAPED], "set aside"),
        (DIVERGED, [REST, REST], [REST, moved(REST, 1), REST], "set aside"),
        (CYCLE, [UNSETTLED, UNSETTLED], [UNSETTLED], "unjudged"),
    ],
)
def test_verdicts(label, first, second, verdict):
    assert JUDGE.verdict(label, first, second)[0] == verdict


def test_angles_at_rest_are_compared_around_the_circle():
    judge = replace(JUDGE, angles=np.array([True, False]))
    assert judge.objection(moved(NODE, 2 * np.pi), REST) == ""
    assert judge.objection(moved(NODE, np.pi), REST) == "place"


def test_cycles_that_nearly_coincide_are_told_apart():
    twin, twins_fate = replace(moved(CYCLE, 0.005), slot=1), moved(PERIODIC, 0.005)
    judge = replace(JUDGE, own={0: PERIODIC, 1: twins_fate})
    assert judge.objection(CYCLE, twins_fate) == "another cycle"
    assert judge.faults([CYCLE, twin], {0: [PERIODIC], 1: [twins_fate]}) == []


@pytest.mark.parametrize(("label", "fate"), [(NODE, REST), (CYCLE, PERIODIC), (CHAOS, CHAOTIC)])
def test_an_attractor_listed_twice_is_a_fault(label, fate):
    (fault,) = JUDGE.faults([label, replace(label, slot=1)], {0: [fate], 1: [fate]})
    assert "listed twice" in fault
    assert JUDGE.faults([label, replace(moved(label, 1), slot=1)], {0: [fate], 1: [moved(fate, 1)]}) == []


def test_a_listed_attractor_that_orbits_leave_is_a_fault():
    (fault,) = replace(JUDGE, own={0: PERIODIC}).faults([NODE], {})
    assert "periodic" in fault


def test_many_runs_judge_an_exponent_more_finely_than_one():
    label = replace(CHAOS, exponent=0.12)
    assert JUDGE.objection(label, CHAOTIC) == ""
    assert len(JUDGE.faults([label], {0: [CHAOTIC] * 64})) == 1


FACE = {"low": [0.0, 2.0], "high": [0.0, 2.0], "mean": [0.0, 2.0]}
SINGULAR = Fate("rest", **FACE, **SEEN, extinct=[True, False], isolated=True)
EXTINCTION = Label("node", 0, **FACE, survives=[False, True], exponent=-np.inf)


@pytest.mark.parametrize(
    ("label", "fate", "objection"),
    [
        (EXTINCTION, SINGULAR, ""),
        (replace(EXTINCTION, kind="spiral", exponent=np.nan), SINGULAR, ""),
        (replace(EXTINCTION, kind="equilibrium_line"), SINGULAR, "kind"),
        (replace(EXTINCTION, survives=[True, True]), SINGULAR, "survivors"),
        (EXTINCTION, replace(SINGULAR, extinct=[False, False]), "survivors"),
        (moved(EXTINCTION, 0.01), SINGULAR, "place"),
        (EXTINCTION, replace(SINGULAR, exponent=-0.5, exponent_error=1e-5), "exponent"),
        (DIVERGED, SINGULAR, "kind"),
    ],
)
def test_without_a_jacobian_all_but_the_exponent_is_judged(label, fate, objection):
    assert JUDGE.objection(label, fate) == objection


def test_the_survivors_of_a_forced_rest_are_judged():
    judge = replace(JUDGE, forced=True)
    assert judge.objection(replace(EXTINCTION, kind="cycle"), SINGULAR) == ""
    assert judge.objection(replace(EXTINCTION, kind="cycle", survives=[True, True]), SINGULAR) == "survivors"
