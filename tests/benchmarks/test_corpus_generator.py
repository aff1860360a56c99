"""The corpus's generator of ecological and epidemic models, and the counts of a run."""

import numpy as np
import pytest

import basinscope as bs
from benchmarks.corpus import generator, parts, report
from benchmarks.corpus.community import Community
from benchmarks.corpus.formulas import ON_ARRAYS
from benchmarks.corpus.generator import generated_systems
from benchmarks.corpus.trial import TIME_LIMIT, Trial

SYSTEMS = generated_systems(200, seed=0)


def parts_of(system):
    return set(system.file["notes"].split(", "))


def covering_systems():
    """Each model that is the first to have some part, or some form of season or pulse."""
    firsts = {}
    for system in SYSTEMS:
        for feature in [*parts_of(system), *system.file.get("definitions", {}).values()]:
            firsts.setdefault(feature, system)
    return [system for system in SYSTEMS if system in firsts.values()]


def test_a_model_depends_on_its_seed_and_its_number_alone():
    assert generated_systems(5, seed=0) == SYSTEMS[:5]
    assert SYSTEMS[3].name == "generated/0-3"
    assert generated_systems(1, seed=1)[0].file["parameters"] != SYSTEMS[0].file["parameters"]


def test_every_part_occurs():
    expected = {*parts.GROWTHS, *parts.RESPONSES, *parts.INFECTIONS, *parts.SEASONS, *parts.PULSES}
    expected |= {"fear", "refuge", "competition", "proportional harvest", "saturating harvest"}
    expected |= {*generator.EPIDEMICS, *(web.name for web in generator.WEBS)}
    assert expected <= set().union(*map(parts_of, SYSTEMS))
    assert {len(system.states) for system in SYSTEMS} == {2, 3, 4}


def test_no_population_can_turn_negative():
    for system in SYSTEMS:
        community = Community(system, dead=np.zeros(len(system.states), bool))
        faces = system.starts(1, seed=0) * (1 - np.eye(len(system.states)))
        assert (np.diag(community.rates(1.0, faces)) >= 0).all(), system.name


def test_the_rates_of_the_logarithms_are_the_rates_per_head():
    for system in SYSTEMS:
        community = Community(system, dead=np.zeros(len(system.states), bool))
        x = system.starts(1, seed=0)[0]
        growths = community.charted(ON_ARRAYS | {"larger": max})(1.0, np.log(x), None)
        assert growths == pytest.approx(community.rates(1.0, x) / x, rel=1e-9), system.name


@pytest.mark.parametrize("system", covering_systems(), ids=lambda system: system.name)
def test_basinscope_and_the_reference_read_the_same_field(system, tmp_path):
    model = bs.load_model(system.write(tmp_path))
    community = Community(system, dead=np.zeros(len(system.states), bool))
    values = system.file["parameters"]
    in_the_pulse = values.get("onset", 0) + values.get("width", 0) / 2
    x = system.starts(1, seed=0)[0]
    assert model.populations == tuple(system.states)
    for t in [in_the_pulse, 2.9 * values.get("T", 1)]:
        assert np.array(model.field(t, x, model.params)) == pytest.approx(community.rates(t, x), rel=1e-9)


def test_the_counts_tell_exceptions_from_slow_models(tmp_path):
    trials = [Trial(system=system, starts=16, seed=0, folder=tmp_path) for system in SYSTEMS[:2]]
    trials[0].stopped("LinAlgError: no convergence", 70.0, cpu_seconds=3.0)
    trials[1].stopped(TIME_LIMIT, 300.0)
    table = report.counts([trial.saved() for trial in trials])
    assert "| systems with an exception | 1 | generated/0-0 |" in table
    assert "| systems over 60 CPU s | 1 | generated/0-1 (300 s) |" in table
