"""The data of orbit diagrams, against closed forms, the literature and SciPy."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from solvable import RING, WELLS

import basinscope as bs

DOUBLINGS = [2.832445, 3.837358, 4.124215, 4.186997]  # Rossler's, along c, by AUTO-07p


@pytest.fixture(scope="module")
def rings():
    return bs.sweep(RING, {"radius": [0.95, 1.0, 1.05], "w": [1.0, 2.0]}, [[0.1, 0.0], [1.0, 0.0]])


def test_each_coexisting_attractor_has_its_own_maxima(rings):
    calls = []
    found = bs.peaks(RING, rings, "y", progress=lambda *counts: calls.append(counts))
    assert found["peak"].dims == ("radius", "w", "attractor", "n") and calls[-1] == (6, 6)
    assert (found["peak_count"] == 1).all() and (found["peaks_per_period"] == [[[0, 1]]]).all()
    assert abs(found["peak"].isel(attractor=0)).max() < 1e-9
    assert abs(found["peak"].isel(attractor=1) - rings["radius"]).max() < 1e-6


def test_a_selected_point_keeps_its_parameters(rings):
    assert bs.peaks(RING, rings.sel(radius=1.05, w=2), "x")["peak"].values.ravel() == pytest.approx([0, 1.05], abs=1e-6)


@pytest.mark.long
def test_rossler_doubles_where_the_literature_says():
    model = bs.load_model(Path(__file__).parents[3] / "examples" / "rossler.toml")
    values = np.append(np.add.outer(DOUBLINGS, [-0.002, 0.002]), 5.7)
    ds = bs.sweep(model, {"c": values}, {})
    found = bs.peaks(model, ds, "x", most=100).isel(attractor=0)
    assert found["peak_count"].values[:-1].tolist() == [1, 2, 2, 4, 4, 8, 8, 16]

    def scipy_maxima(c, start, duration):
        def falling(t, s):
            return -s[1] - s[2]

        def field(t, s):
            return [falling(t, s), s[0] + 0.2 * s[1], 0.2 + s[2] * (s[0] - c)]

        falling.direction = -1
        return solve_ivp(field, (0, duration), start, "DOP853", events=falling, rtol=1e-11, atol=1e-11).y_events[0][
            :, 0
        ]

    starts = ds["attractor_state"].values[:, 0]
    expected = np.sort(scipy_maxima(values[4], starts[4], 60)[:4])[::-1]
    np.testing.assert_allclose(found["peak"][4, :4], expected, atol=1e-6)
    chaos = found["peak"][-1].dropna("n").values
    assert 90 <= len(chaos) <= 100
    assert np.abs(np.subtract.outer(scipy_maxima(5.7, starts[-1], 30), chaos)).min(axis=1).max() < 2e-3
    assert bs.peaks(model, ds, "x", most=0)["peak_count"][-1, 0] == 0


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (WELLS, {"state": "x"}, "model that was swept"),
        (RING, {"state": "q"}, "Unknown state"),
        (RING, {"state": "x", "most": -1}, "whole number"),
        (RING, {"state": "x", "progress": "yes"}, "function"),
    ],
)
def test_bad_input(rings, model, options, words):
    with pytest.raises(bs.InputError, match=words):
        bs.peaks(model, rings, **options)
