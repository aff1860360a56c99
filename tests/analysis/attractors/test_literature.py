"""Published cases, from model files and with default settings. Each file names its source."""

import numpy as np
import pytest
from outcomes import from_start, kinds, literature, model_of, only, reasons, words
from scipy.integrate import solve_ivp

import basinscope as bs

pytestmark = pytest.mark.long


def sampling_error(share, *counts):
    return np.sqrt(share * (1 - share) * sum(1 / count for count in counts))


def test_the_pendulum_rests_or_rotates():
    ds = bs.sweep(literature("pendulum"), samples=4096)
    assert kinds(ds) == ["cycle", "spiral"] and (ds.basin >= 0).all()
    assert only(ds, "spiral").fraction == pytest.approx(0.152, abs=3 * sampling_error(0.152, 4096, 10_000))
    np.testing.assert_allclose(only(ds, "spiral").state_mean, (np.pi / 6, 0), atol=1e-9)


def test_duffing_has_five_cycles_with_subharmonics():
    ds = bs.sweep(literature("duffing"), samples=8192)
    assert kinds(ds) == ["cycle"] * 5 and (ds.basin >= 0).all()
    found = sorted(zip(np.round(ds.period.values / (2 * np.pi), 9), ds.fraction.values))
    for (laps, share), expected in zip(found, [(1, 0.2027), (1, 0.4950), (2, 0.0257), (2, 0.0288), (3, 0.2478)]):
        assert laps == expected[0]
        assert share == pytest.approx(expected[1], abs=3 * sampling_error(expected[1], 8192, 10_000))


@pytest.mark.parametrize(("name", "spectrum"), [("lorenz", (0.9056, 0, -14.5723)), ("rossler", (0.0714, 0, -5.3943))])
def test_one_chaotic_attractor_with_its_exponents(name, spectrum):
    ds = bs.sweep(literature(name), samples=32)
    assert kinds(ds) == ["chaos"] and set(words(ds.basin)) <= {"", "diverged"}
    assert ds.lyapunov_spectrum.values[0] == pytest.approx(spectrum, rel=0.03, abs=0.003)
    assert 0 < ds.lyapunov_error[0] < 0.03 * spectrum[0]


def test_transient_chaos_is_no_attractor():
    # The Lorenz attractor is born at r = 24.06; the spirals lose stability at 24.74 (Yorke and Yorke 1979).
    ds = bs.sweep(literature("lorenz"), params={"r": 22}, samples=32)
    assert kinds(ds) == ["spiral", "spiral"] and (ds.basin >= 0).all()
    ds = bs.sweep(literature("lorenz"), params={"r": 24.4}, samples=32)
    assert kinds(ds) == ["chaos", "spiral", "spiral"] and (ds.basin >= 0).all()


def test_hastings_powell_is_chaotic():
    ds, found = from_start(literature("hastings_powell"), (0.76, 0.16, 9.9))
    assert kinds(ds) == ["chaos"] and found.survives.all()
    assert [found.state_min[2], found.state_max[2]] == pytest.approx([7.5, 10.5], abs=0.4)


def test_a_slow_passage_is_one_cycle_and_no_saddle():
    ds = bs.sweep(literature("slow_passage"), samples=64)
    assert kinds(ds) == ["cycle"] and ds.survives.all() and (ds.basin == 0).all()


def test_the_stiff_oregonator_has_its_period():
    ds, found = from_start(literature("oregonator"), (4, 1.331391, 2.852348))
    assert kinds(ds) == ["cycle"] and found.period == pytest.approx(302.85805, rel=1e-5)
    assert found.state_max[0] == pytest.approx(1.18e5, rel=0.005)


def test_the_young_peroxidase_torus_is_neither_cycle_nor_chaos():
    # MatCont's manual has the torus's birth at k7 = 0.716434, from a stable cycle.
    start = np.array([[1.8609653, 25.678306, 0.010838258, 0.094707061]])
    before = bs.sweep(literature("peroxidase"), {"k7": 0.714}, initial=start)
    assert kinds(before) == ["cycle"] and before.basin.item() == 0

    # So young a torus attracts very weakly. It must at least be seen to recur without closing.
    ds = bs.sweep(literature("peroxidase"), initial=start)
    assert (kinds(ds), reasons(ds)) in [(["torus"], set()), ([], {"exponents_unclear"})]


def test_harvesting_is_bistable_between_its_branch_point_and_its_hopf_point():
    ds = bs.sweep(literature("harvesting"), params={"h": 0.65}, samples=64)
    assert kinds(ds) == ["node", "spiral"] and not only(ds, "node").survives.any()

    def field(t, y):
        return [3 * y[0] * (1 - y[0]) - y[0] * y[1] + 0.65 * np.expm1(-5 * y[0]), -y[1] + 3 * y[0] * y[1]]

    for start, slot in zip(ds.initial.values[:16], ds.basin.values):
        end = solve_ivp(field, (0, 600), start, "LSODA", rtol=1e-9, atol=1e-60).y[:, -1]
        assert slot >= 0 and ds.state_mean.values[slot] == pytest.approx(end, abs=1e-2)


def _top_predators_maxima(b1, d2, start, horizon):
    def field(t, u):
        x, y, z = np.exp(u)
        grazing, hunting = 5 / (1 + b1 * x), 0.1 / (1 + 2 * y)
        return [1 - x - grazing * y, grazing * x - hunting * z - 0.4, hunting * y - d2]

    def turning(t, u):
        return field(t, u)[2]

    turning.direction = -1
    run = solve_ivp(field, (0, horizon), np.log(start), "LSODA", events=turning, rtol=1e-10, atol=1e-10)
    return run.t_events[0], np.exp(run.y_events[0][:, 2])


def test_a_cycle_about_to_double_takes_its_starts():
    ds = bs.sweep(literature("hastings_powell"), params={"b1": 4.52, "d2": 0.005}, samples=8)
    assert kinds(ds) == ["cycle"] and (ds.basin == 0).all()
    times, maxima = _top_predators_maxima(4.52, 0.005, ds.attractor_state.values[0], 1000)
    highest = times[maxima > maxima.max() - 1e-4]
    assert len(highest) in (3, 4)  # in 3.3 periods, from wherever on the cycle its state lies
    assert np.diff(highest) == pytest.approx(ds.period.item(), rel=1e-5)


def test_chaos_in_narrow_bands_is_recognised():
    b1, d2 = 3.12, 0.031 / 3
    ds = bs.sweep(literature("hastings_powell"), params={"b1": b1, "d2": d2}, samples=8)
    assert kinds(ds) == ["chaos"] and (ds.basin == 0).all()
    one, twin = (_top_predators_maxima(b1, d2, ds.attractor_state.values[0] * k, 30_000)[1] for k in (1, 1 + 1e-7))
    gaps = np.abs(one[:600] - twin[:600])
    assert gaps[-30:].max() > 100 * gaps[:30].max() and one.max() == pytest.approx(ds.state_max.values[0, 2], abs=0.01)


def test_a_cycle_deep_in_a_cascade_is_not_taken_for_its_half():
    # By heyoka at 1e-15, the orbit misses itself by 4.5e-5 after 12 peaks, and closes to 4e-12 after 24.
    model = literature("hastings_powell")
    params = {"b1": 2.6, "d2": 0.010079365079365079}
    periods = np.concatenate([bs.sweep(model, params, samples=8, seed=seed).period for seed in (0, 15, 22, 30)])
    found = periods[np.isfinite(periods)]
    assert len(found)
    np.testing.assert_allclose(found, 2115.85656, rtol=1e-6)


def test_a_near_miss_does_not_hide_the_least_period():
    # Kawczynski and Strizhak's mixed-mode oscillator, as dysts lists it. Five bursts, nearly alike, make one period.
    def field(x, y, z):
        return [0.49 * (y - x**3) + 3.087 * x, -4.2 * x - y - z - 0.4, 0.2 * (x - z)]

    model = model_of(field, {"x": (-4.4, 2.4), "y": (-9, 19), "z": (-3, 1)})
    for seed in range(3):
        ds = bs.sweep(model, samples=32, seed=seed)
        assert kinds(ds) == ["cycle"] and ds.period.item() == pytest.approx(371.217, abs=0.002)  # by heyoka
