"""The search for the nearest exit, on basins whose shapes are given."""

import numpy as np
import pytest

from basinscope.analysis.categories import Code
from basinscope.analysis.resilience.shocks import Basin, nearest_exits
from basinscope.models.system import System

TURN = np.linspace(0, 2 * np.pi, 1024, endpoint=False)
CIRCLE = np.column_stack([np.cos(TURN), np.sin(TURN)])


def search(orbit, label, *, population=False, angle=False, unit=1.0):
    orbit = np.atleast_2d(np.asarray(orbit, float))
    n = orbit.shape[1]
    system = System(
        rhs=None,
        period=None,
        uses_time=False,
        fingerprint="",
        theta=None,
        low=np.zeros(n),
        high=np.full(n, 4.0),
        population=np.full(n, population),
        angle=np.full(n, angle),
    )
    basin = Basin(system, orbit, label=0, unit=np.full(n, unit))
    (found,) = nearest_exits([basin], lambda _, states: label(states).astype(int), rays=64)
    return basin, found


@pytest.mark.parametrize("n", [1, 2, 3, 5, 20])
@pytest.mark.parametrize("seed", range(3))
def test_distance_to_a_plane(n, seed):
    rng = np.random.default_rng(seed)
    normal = rng.normal(size=n)
    distance = 10 ** rng.uniform(-5, 0)
    normal /= np.linalg.norm(normal)
    _, found = search(np.zeros(n), lambda y: y @ normal > distance)
    assert distance < found.size < distance * (1 + 1e-4)
    assert found.state / found.size == pytest.approx(normal, abs=0.01)


def test_the_nearer_of_two_pieces_wins_though_it_is_a_corner():
    _, found = search([0, 0], lambda y: ((y[:, 0] > 0.3) & (y[:, 1] > 0.4)) + 2 * (y[:, 0] < -0.52))
    assert found.state == pytest.approx([0.3, 0.4], abs=1e-3)
    assert found.label == 1


def test_a_cycle_is_struck_at_its_weakest_phase():
    basin, found = search(CIRCLE, lambda y: np.hypot(y[:, 0] - 0.03, y[:, 1] - 0.04) < 0.5)
    assert found.size == pytest.approx(0.45, rel=1e-4)
    assert basin.shock(found.state).origin == pytest.approx([0.6, 0.8], abs=0.02)


def test_populations_stay_alive_and_the_shock_bends_along_the_face():
    def label(y):
        assert (y > 0).all()
        return y.sum(1) < 0.5

    _, found = search([1, 0.2], label, population=True)
    assert found.state == pytest.approx([0.5, 0], abs=1e-3)


def test_angles_go_the_short_way_round():
    _, found = search([0.1], lambda y: np.abs(y[:, 0] % (2 * np.pi) - 4) < 1, angle=True)
    assert found.size == pytest.approx(0.1 + 2 * np.pi - 5, rel=1e-4)


def test_units_set_the_size():
    _, found = search([0, 0], lambda y: y.sum(1) > 1, unit=[3.0, 4.0])
    assert found.size == pytest.approx(1 / 5, rel=1e-4)


def test_unresolved_probes_are_no_exit_and_are_reported():
    basin, found = search([0, 0], lambda y: np.where(y[:, 0] < -0.2, Code.UNRESOLVED, Code.DIVERGED * (y[:, 0] > 1)))
    assert (found.size, found.label) == (pytest.approx(1, rel=1e-4), Code.DIVERGED)
    assert 0.2 < basin.unresolved_size < 0.27


def test_no_exit_within_reach():
    basin, found = search([0, 0], lambda y: y[:, 0] > 4.1)
    assert found is None and basin.unresolved_size == np.inf
