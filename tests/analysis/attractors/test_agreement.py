"""Labels against an independent tight integration. BASINSCOPE_STARTS=1000 runs the full comparison."""

import os

import independent
import numpy as np
import pytest
from outcomes import words

import basinscope as bs

pytestmark = pytest.mark.long

STARTS = int(os.environ.get("BASINSCOPE_STARTS", 16))


@pytest.mark.parametrize(
    ("name", "params", "horizon", "window"),
    [
        ("kleptoparasitism", {}, 300, 20),
        ("anti_predator", {"A": 2.43}, 5e4, 1),
        ("stage_structure", {}, 2000, 1),
        ("allee_refuge", {}, 2e4, 500),
        ("holling_tanner", {"beta": 2.2}, 2000, 100),
    ],
)
def test_each_start_ends_on_the_attractor_that_it_is_labelled_with(name, params, horizon, window):
    model = bs.load_model(name)
    ds = bs.sweep(model, params=params, samples=STARTS)
    width, right = np.ptp(list(model.box.values()), axis=1), 0
    for start, slot, code in zip(ds.initial.values, ds.basin.values, words(ds.basin)):
        for longer in (1, 10):  # a few starts have long transients
            low, high = independent.extremes(getattr(independent, name), start, longer * horizon, window, **params)
            if slot < 0:
                agrees = code == "diverged" and not (high < 1e6).all()
            else:
                agrees = (
                    np.abs([ds.state_min.values[slot] - low, ds.state_max.values[slot] - high]) < 0.01 * width
                ).all()
            if agrees:
                right += 1
                break
    print(f"{name}: {right} of {STARTS} agree")
    assert right >= 0.999 * STARTS
