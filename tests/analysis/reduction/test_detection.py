"""Which reductions are found, at which parameter points. Nothing is integrated here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from continued import written

import basinscope as bs
from basinscope.analysis.reduction.parts import parts_of
from basinscope.analysis.reduction.shifts import shifts_at
from basinscope.models.parameters import parameter_grid
from basinscope.models.system import system_of


def shifts(model, **params):
    found = shifts_at(system_of(model), parameter_grid(model, params).thetas())
    return [[shift.turns for shift in own] for own in found]


def periods(model, **params):
    """At each point the forcing period, "aperiodic", or None where no clock is taken out."""
    found = {}
    for part in parts_of(system_of(model), parameter_grid(model, params).thetas()):
        for point, theta in zip(part.points, part.thetas):
            period = pytest.approx(theta[-1], rel=1e-12) if part.system.uses_time else None
            found[point] = "aperiodic" if part.aperiodic else period
    return [found[point] for point in sorted(found)]


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ("a = 1 + sin(b - a); b = sin(a - b); r = -r", [(1, 1, 0)]),
        ("a = sin(c - a); b = sin(d - b); c = 1; d = 2", [(1, 0, 1, 0), (0, 1, 0, 1)]),
        ("a = sin(2*a - b); b = 1", [(1, 2)]),
        ("a = sin(c - a - b); b = 1; c = 2", [(1, 0, 1), (-1, 1, 0)]),
        ("a = sign(sin(b - a)); b = 1", [(1, 1)]),
        ("r = 1 - r; a = r", [(0, 1)]),
        ("a = sin(b - a) + 1e-9*sin(a); b = sin(a - b)", []),
        ("a = sin(b - a) + sin(t - a); b = sin(a - b)", []),
        ("a = 1; b = 2", []),
    ],
)
def test_shifts_that_leave_the_field_alone(equations, expected):
    angles = " ".join(name for name in "abcd" if f"{name} =" in equations)
    assert sorted(shifts(written(equations, angles=angles))[0]) == sorted(expected)


def test_shifts_are_found_for_each_point():
    model = written("a = k*sin(b - a) - pin*sin(a); b = 1 + k*sin(a - b)", angles="a b", k=1, pin=0)
    assert shifts(model, pin=[0, 0.1], k=[-1, 1]) == [[(1, 1)], [(1, 1)], [], []]
    uncoupled = written("a = r + k*sin(b - a); b = 1; r = -r", angles="a b", k=1)
    assert shifts(uncoupled, k=[0, 1]) == [[(1, 1, 0)]] * 2


def test_a_network_written_with_arrays_has_a_shift_for_each_of_its_groups():
    group = np.random.default_rng(0).integers(3, size=24)
    links = 1.0 * (group[:, None] == group[None])
    names = [f"p{i}" for i in range(24)]
    model = bs.Model(lambda t, y, p: (links * jnp.sin(y[None] - y[:, None])).sum(axis=1), names, angles=names)
    assert sorted(shifts(model)[0]) == sorted(tuple(1 * (group == g)) for g in range(3))


@pytest.mark.parametrize(
    ("drive", "period"),
    [
        ("sin(w*s)", 2 * np.pi / 3),
        ("cos(w*s)^2", np.pi / 3),
        ("sin(w*s) + cos(2*s)", 2 * np.pi),
        ("sin(365*s) + x*cos(s)", 2 * np.pi),
        ("heav(0.07 - mod(s, 7))", 7),
        ("s/w - floor(s/w)", 3),
        ("sin(x - 1e-4*s)", 2e4 * np.pi),
        ("sin(s) + sin(sqrt(2)*s)", "aperiodic"),
        ("sin(s)*(1 - exp(-s))", "aperiodic"),
        ("sin(s) + exp(-(s - 50)^2)", "aperiodic"),
        ("tanh(s)", "aperiodic"),
        ("s", None),
        ("1", None),
    ],
)
def test_the_period_is_found_from_the_field(drive, period):
    assert periods(written(f"x = -x + {drive}; s = 1", box=(0, 1), w=3)) == [period]


def test_the_period_follows_the_parameters():
    model = written("s = c; x = -x + sin(w*s) + A*sin(sqrt(2)*s)", c=1, w=1, A=0)
    assert periods(model, c=[-2, 0, 0.5], w=4) == [np.pi / 4, None, np.pi]
    assert periods(model, A=[0, 1], w=[1, 2**0.5]) == [2 * np.pi, 2**0.5 * np.pi, "aperiodic", 2**0.5 * np.pi]


def test_an_angle_is_a_clock_with_the_period_of_a_turn():
    assert periods(written("x = -x + cos(2*a); a = w", angles="a", w=1), w=[1, -4]) == [2 * np.pi, np.pi / 2]
    assert periods(written("x = -x + cos(a) + cos(b); a = 1; b = sqrt(2)", angles="a b")) == [None]


def test_a_wave_in_a_branch_is_seen():
    def field(t, y, p):
        return [jax.lax.cond(y[0] > 0, lambda s: jnp.sin(5 * s), jnp.zeros_like, y[1]) - y[0], 1.0]

    assert periods(bs.Model(field, ["x", "s"], box={"x": (-1, 1), "s": (0, 1)})) == [2 * np.pi / 5]
