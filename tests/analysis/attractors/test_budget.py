"""Every point ends in bounded work, and no point's trouble costs the others their labels."""

import jax.numpy as jnp
import numpy as np
import pytest
from outcomes import ends, hard_case, kinds, literature, only, reasons, words

import basinscope as bs
from basinscope.analysis.attractors import search
from basinscope.analysis.attractors.kinds.cycle import finder
from basinscope.analysis.integration.account import Account, Price
from basinscope.sweeps.running import schedule


def test_no_legs_can_overdraw_an_account():
    rng = np.random.default_rng(0)
    account = Account(points=5)
    account.allowed = rng.uniform(1e3, 1e6, 5)
    for _ in range(200):
        point = np.sort(rng.integers(5, size=rng.integers(1, 100)))
        price = Price(step=rng.choice([1, 16]), lanes=rng.choice([4, 64]))
        wanted = rng.integers(1, 200, len(point))
        steps = np.minimum(wanted, account.affordable(point, price))
        account.charge(point, steps, price, cut_short=steps < wanted)
        assert (account.used <= account.allowed).all()
    assert account.is_spent.all()


@pytest.mark.long
def test_wherever_the_account_runs_out_no_label_rests_on_a_shortened_check(monkeypatch):
    model = literature("lorenz")
    outcomes = []
    for allowed in np.geomspace(1e4, 3e7, 12):
        monkeypatch.setattr(search, "allowance", lambda settings, starts, allowed=allowed: allowed + 0.0 * starts)
        ds = bs.sweep(model, samples=4)
        outcomes.append((kinds(ds), reasons(ds)))
        # A check that was cut short could pass, so the attractor must be listed only after one of the full length.
        assert "chaos" not in kinds(ds) or allowed > 64 * 2**15
    assert outcomes[0] == ([], {"out_of_budget"}) and outcomes[-1] == (["chaos"], set())
    assert all(why <= {"out_of_budget"} for _, why in outcomes)


def test_a_point_that_spends_its_account_takes_nothing_from_the_others(monkeypatch):
    monkeypatch.setattr(search, "allowance", lambda settings, starts: 1e6 + 0.0 * starts)
    ds = bs.sweep(literature("lorenz"), {"r": [5, 28]}, samples=4)
    assert (ds.basin.sel(r=5) >= 0).all() and reasons(ds.sel(r=28)) == {"out_of_budget"}


def test_progress_tells_what_is_being_checked_and_still_unpacks_into_five(monkeypatch):
    monkeypatch.setattr(schedule, "_WAKE_EVERY", 1e-3)
    seen = []
    bs.sweep(literature("lorenz"), samples=4, progress=seen.append)
    checking = [state for state in seen if state.checking == "for chaos or torus"]
    done, total, _, stage, _ = checking[0]
    assert (done, total, stage) == (0, 4, "labelling") and "checking for chaos" in repr(checking[0])


def test_an_exception_at_one_point_leaves_it_unresolved_and_the_others_labelled(monkeypatch):
    patches = finder.patches

    def breaks_down(dynamics, orbits, *arguments, **options):
        if (orbits.theta[:, -1] == 20).any():
            raise np.linalg.LinAlgError("SVD did not converge")
        return patches(dynamics, orbits, *arguments, **options)

    monkeypatch.setattr(finder, "patches", breaks_down)
    with pytest.warns(RuntimeWarning, match="beta = 20 are left unresolved.*LinAlgError: SVD did not converge"):
        ds = bs.sweep(hard_case("face_cycle_crash"), {"beta": [10, 12, 20, 14, 16]}, samples=4)
    assert set(words(ds.basin.sel(beta=20))) == {"unresolved"} and reasons(ds.sel(beta=20)) == {"numerical_error"}
    np.testing.assert_allclose(ends(ds.drop_sel(beta=20), "period"), 131.404, rtol=1e-5)


def test_a_cycle_on_which_an_extinct_population_would_flare_up_gets_a_trap():
    ds = bs.sweep(hard_case("face_cycle_crash"), samples=16)
    assert kinds(ds) == ["cycle", "spiral"] and (ds.basin >= 0).all()
    cycle = only(ds, "cycle")
    assert cycle.survives.values.tolist() == [True, True, False] and cycle.period == pytest.approx(131.404, rel=1e-5)
    np.testing.assert_allclose(only(ds, "spiral").attractor_state, [0.66914, 0.08462, 0.04262], atol=1e-5)


@pytest.mark.long
def test_two_thin_chaotic_attractors_beside_escape_share_the_starts():
    starts = np.random.default_rng(1).uniform([-10, -20, 0], [10, 20, 0], (512, 3))
    ds = bs.sweep(hard_case("butterfly"), initial=starts)
    assert kinds(ds) == ["chaos", "chaos"] and not reasons(ds)
    np.testing.assert_allclose(ds.fraction, 0.088, atol=3 * np.sqrt(0.088 * 0.912 / 512))


@pytest.mark.long
def test_a_large_system_gets_only_its_leading_exponents():
    # Lorenz's system drives twelve filters, which add exponents of -20 and below.
    decay = np.arange(20.0, 32)

    def field(t, y, p):
        x, v, z = y[:3]
        return jnp.concatenate([jnp.array([10 * (v - x), x * (28 - z) - v, x * v - 8 / 3 * z]), decay * (x - y[3:])])

    states = [f"y{number}" for number in range(15)]
    ds = bs.sweep(bs.Model(field, states, box=dict.fromkeys(states, (-30, 30))), samples=4)
    assert kinds(ds) == ["chaos"] and (ds.basin == 0).all()
    spectrum = ds.lyapunov_spectrum.values[0]
    assert (
        spectrum[:4] == pytest.approx([0.9056, 0, -14.5723, -20], rel=0.03, abs=0.01) and np.isnan(spectrum[4:]).all()
    )
