"""When an orbit's own volume is evidence that it is neutral."""

import jax
import numpy as np
from outcomes import model_of

from basinscope.analysis.attractors.kinds.volumes import keeps_its_volume
from basinscope.analysis.integration.chart import chart_of
from basinscope.analysis.integration.flow import Flow, Orbits, Points
from basinscope.analysis.integration.walls import Walls
from basinscope.models.system import system_of


def test_beside_an_attractor_only_a_regular_orbit_counts():
    # Henon and Heiles (1964): a regular orbit at low energy, and one in the chaotic sea just below 1/6.
    def field(x, y, u, v):  # a change of time leaves the orbits, and makes the density 1 / (2 + y)
        return [(2 + y) * rate for rate in (u, v, -x - 2 * x * y, -y - x * x + y * y)]

    model = model_of(field, dict.fromkeys("xyuv", (-1, 1)))
    points = Points(np.zeros((1, 0)), np.full(1, np.inf), np.zeros((1, 0)))
    flow = Flow(chart_of(system_of(model)), Walls(), points, "tsit5", jax.local_devices()[0])
    state, point = np.tile([[0, 0.1, 0.2, 0], [0, -0.15, 0.55, 0]], (2, 1)), np.zeros(4, int)
    orbits = Orbits(point, points[0][point], points[1][point], state, state > 1, *[np.zeros(4)] * 5)
    drained = np.array([False, False, True, True])
    assert keeps_its_volume(flow, orbits, 2**15, drained).tolist() == [True, True, True, False]
