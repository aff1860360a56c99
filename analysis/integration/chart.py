"""The coordinates that orbits are followed in. Throughout the engine, `y` is a state and `u` its coordinates.

A population of the form x' = x g(...) is followed by its logarithm, so it never turns negative and a dip to 1e-80 is
as accurate as a peak. Other states stay as they are. Among those are the fed populations, such as a stage that another
stage feeds, whose per-capita rate has no limit at zero.

Which populations have that form is found by trial: the per-capita rate is evaluated at three ever smaller sizes, for
generic states and parameters and at telling times,
and must level off. A term that only matters below 1e-9 box sides goes unnoticed.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from basinscope.analysis.arrays import State, StateMask, Vectors
from basinscope.analysis.compilation.elementary import exp
from basinscope.analysis.integration.field import box_points, generic_thetas, rates_at
from basinscope.analysis.integration.jumps import reset_values
from basinscope.analysis.integration.landmarks import telling_times
from basinscope.analysis.integration.networks import is_network, quick_rhs, sparse_solver_of
from basinscope.analysis.integration.traced import Parameters, Scalar, Selection, Vector, select
from basinscope.models.system import System

ABSENT = -1e300  # the logarithm of an exact zero: finite, so that 0 * ABSENT is 0
DEEP = -230.0  # a logarithm below this is followed, but the field sees exp(DEEP)
VAST = 1e100  # the size at which a state of a recorded orbit, or of a noisy path, has diverged
TINY = math.exp(DEEP)
WIDEST = 700.0  # the largest logarithm, either way, whose exponential is an ordinary float
_UNSEEN = 1e-30  # stands for 0, as the share of a change below the floor that the field sees

# The trial, with sizes in box sides.
_TRIALS = 16
_SMALL = 1e-7  # below any half-saturation in use
_SMALLER = 1e-9  # above the rounding in 1 - exp(-x)
_SLOWEST = 1e-3  # a per-capita rate is compared with no less than this, so that one near zero need not agree relatively
_LEVELLED = 1e-2  # the relative change of the rate between the two sizes, below which it has a limit
_UNCHANGED = 1e-6  # its relative change down to TINY, below which rounding has not spoilt it there
_BLOWN_UP = 1e6  # times the rate: at TINY, a population that another one feeds has far more


@dataclass(frozen=True, eq=False)
class Chart:
    """Maps between a model's states and their coordinates.

    The methods take an optional mask `logged` to keep further states linear, such as those that are exactly zero.
    """

    system: System
    logged: StateMask
    floor: State  # the least logarithm at which a per-capita rate can be evaluated

    @property
    def fed(self) -> StateMask:
        """The populations that are not followed by their logarithm."""
        return self.system.population & ~self.logged

    # On the host.

    def encode(self, y: Vectors, logged: Bool[np.ndarray, "... n"] | None = None) -> Vectors:
        logs = np.log(y, out=np.full(y.shape, ABSENT), where=y > 0)
        return np.where(self.logged if logged is None else logged, logs, y)

    def decode(self, u: Vectors, logged: Bool[np.ndarray, "... n"] | None = None) -> Vectors:
        """States from coordinates. Only an absent population becomes exactly zero."""
        sizes = np.where(u > ABSENT / 2, np.exp(np.clip(u, -WIDEST, WIDEST)), 0.0)
        return np.where(self.logged if logged is None else logged, sizes, u)

    # Traced.

    def state(self, u: Vector, logged: Selection | None = None, floor: State | float = DEEP) -> Vector:
        """`decode`, with no population below exp(floor) unless it is absent."""
        if not self.logged.any():
            return u
        sizes = jnp.where(u > ABSENT / 2, self._exp(jnp.clip(u, floor, WIDEST)), 0.0)
        return select(self.logged if logged is None else logged, sizes, u)

    def offset(self, u: Vector, centre: Vector) -> Vector:
        """`u - centre`, with angles taken the short way round."""
        gap = u - centre
        turns = jnp.round(gap / (2 * np.pi))
        return select(self.system.angle, gap - 2 * np.pi * turns, gap)

    def rates(self, t: Scalar | float, u: Vector, theta: Parameters, logged: Selection | None = None) -> Vector:
        """du/dt."""
        rates = quick_rhs(self.system)(t, self._seen_by_the_field(u, logged), theta)
        if not self.logged.any():
            return rates
        sizes = self._exp(jnp.clip(u, self.floor, WIDEST))
        return rates / select(self.logged if logged is None else logged, sizes, 1.0)

    def linearised(
        self, t: Scalar, u: Vector, theta: Parameters, logged: Selection
    ) -> tuple[Vector, Callable[[Vector], Vector]]:
        """`rates`, and its derivative as a function of a tangent vector: a third of the work of differentiating it."""
        y = self._seen_by_the_field(u, logged)
        rates, derivative = jax.linearize(lambda y: quick_rhs(self.system)(t, y, theta), y)
        if not self.logged.any():
            return rates, derivative
        dy_du = jnp.where(logged, y, 1.0)
        du_dt = rates / dy_du
        du_dy = 1 / dy_du
        dilution = jnp.where(logged, du_dt, 0.0)
        return du_dt, lambda tangent: derivative(dy_du * tangent) * du_dy - dilution * tangent

    def sparse_solve(
        self, t: Scalar, u: Vector, theta: Parameters, *, rate: Vector, shift: Scalar
    ) -> tuple[Callable[[Vector], Vector], Scalar]:
        """For a sparse network: the solver of (shift - J) x = b, and the sign of that matrix's determinant.

        J is the Jacobian of `rates`, which are `rate` here. The equations are solved for the change of the state.
        """
        solver = sparse_solver_of(self.system)
        assert solver is not None
        sizes = select(self.logged, self._exp(jnp.clip(u, self.floor, WIDEST)), np.ones(len(u)))
        is_unseen = self.logged & (u < self.floor)
        dy_du = jnp.where(is_unseen, _UNSEEN * sizes, sizes)
        dilution = jnp.where(self.logged & ~is_unseen, rate, 0.0)
        factors = solver.factor(t, self._seen_by_the_field(u, None), theta, (shift + dilution) * (sizes / dy_du))
        return lambda side: solver.solve(factors, sizes * side) / dy_du, factors[0]

    def _exp(self, u: Vector) -> Vector:
        """On a tape JAX's own is one instruction, and ours would be many."""
        return jnp.exp(u) if is_network(self.system) else exp(u)

    def _seen_by_the_field(self, u: Vector, logged: Selection | None) -> Vector:
        """The state, in which a solver's trial value may have taken a fed population below zero."""
        y = self.state(u, logged, self.floor)
        return jnp.where(self.fed & (y < 0), 0.0, y) if self.fed.any() else y


@functools.lru_cache(maxsize=64)
def chart_of(system: System) -> Chart:
    """The chart that takes logarithms of the populations whose per-capita rate has a limit at zero."""
    with np.errstate(all="ignore"):
        at_small, at_smaller, at_tiny = _per_capita_rates(system, [_SMALL, _SMALLER, TINY])
        defined = np.isfinite(at_small)
        size = np.abs(np.where(defined, at_small, 0.0)).max(axis=0) + _SLOWEST
        change = np.abs(at_small - at_smaller)

        def always(holds: Bool[np.ndarray, "trials n"]) -> StateMask:
            return (holds | ~defined).all(axis=0)

        has_limit = always(change < _LEVELLED * size) & defined.any(axis=0)
        unfed = always(np.abs(at_tiny) < _BLOWN_UP * size)
        # A term such as 1 - exp(-x) rounds to zero long before x does.
        exact = always(np.abs(at_tiny - at_smaller) <= change + _UNCHANGED * size)
    return Chart(
        system=system,
        logged=system.population & has_limit & unfed & _only_scaled_by_resets(system),
        floor=np.where(exact, DEEP, np.log(_SMALLER * system.width)),
    )


def _only_scaled_by_resets(system: System) -> StateMask:
    """The states that every reset multiplies by a positive factor, however small they are."""
    if not system.resets:
        return np.ones(system.n, bool)
    thetas = generic_thetas(system, np.random.default_rng(0), system.n, spread=0.3)
    factors = []
    for share in (_SMALLER, TINY):
        y = np.where(np.eye(system.n, dtype=bool), share * system.width, box_points(system, system.n))
        factors.append(np.einsum("iri->ri", reset_values(system, thetas, y, 1.0).images) / (share * system.width))
    at_smaller, at_tiny = factors
    return np.asarray((np.abs(at_tiny - at_smaller) < _LEVELLED * at_smaller).all(axis=0))


def _per_capita_rates(system: System, shares: list[float]) -> Float[np.ndarray, "shares trials n"]:
    """Each state's per-capita rate when it alone is set to these shares of its box."""
    rng = np.random.default_rng(0)
    thetas = generic_thetas(system, rng, _TRIALS, spread=0.3)
    times = telling_times(system, thetas)
    sizes = np.array(shares)[:, None] * system.width
    others = box_points(system, _TRIALS)[:, None, None, :]
    y = np.where(np.eye(system.n, dtype=bool), sizes[:, None, :], others)  # (trials, shares, the small state, n)
    at_each_time = (rates_at(system, thetas, y, time[:, None, None]) for time in times.T)
    own_rates = np.concatenate([np.einsum("abii->abi", rates) for rates in at_each_time])
    return np.moveaxis(own_rates / sizes, 1, 0)
