"""A noisy model as an ordinary one, which takes the slopes of its Wiener processes as further parameters.

That is the equation in Stratonovich's sense. One in Ito's is first given the drift that makes the two agree.
Ordinary calculus then holds, so `chart_of` can take the logarithm of each population whose drift and noise both have a
per-capita limit at zero.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.analysis.arrays import Mask, Thetas
from basinscope.analysis.integration.chart import chart_of
from basinscope.analysis.integration.field import box_points, rates_at
from basinscope.analysis.integration.landmarks import telling_times
from basinscope.analysis.integration.traced import Parameters, Scalar, Vector
from basinscope.models.model import Model, depends_on_time
from basinscope.models.noise import Diffusion
from basinscope.models.precision import in_float64
from basinscope.models.system import System, free_system_of

_TRIALS = 8  # states, at each of the telling times


def driven_system(model: Model) -> System:
    return _driven(free_system_of(model), model)


@functools.lru_cache(maxsize=64)
@in_float64
def _driven(drift: System, model: Model) -> System:
    noise = model._diffusion
    assert noise is not None
    own = len(drift.theta)
    is_mortal = chart_of(drift).logged  # nothing feeds it, so no noise may bring it back from zero

    def rhs(t: Scalar, y: Vector, theta_and_slopes: Parameters) -> Vector:
        theta = theta_and_slopes[:own]
        from_noise = noise.kick(t, y, theta, theta_and_slopes[own:])
        if not noise.stratonovich:
            from_noise -= _ito_term(noise, t, y, theta)
        return drift.rhs(t, y, theta) + jnp.where(is_mortal & (y <= 0), 0.0, from_noise)

    theta = np.append(drift.theta, np.zeros(noise.processes))
    return dataclasses.replace(
        drift,
        rhs=jax.jit(rhs, inline=True),
        period=lambda theta: drift.period(theta[:own]),
        uses_time=depends_on_time(jax.make_jaxpr(rhs)(np.zeros(()), drift.low, theta)),
        theta=theta,
    )


def _ito_term(noise: Diffusion, t: Scalar, y: Vector, theta: Parameters) -> Vector:
    """Half the change of each column of G along itself. A root has no slope at zero, and no noise there either."""

    def of_one_process(only: Vector) -> Vector:
        def column(y: Vector) -> Vector:
            return noise.kick(t, y, theta, only)

        _, change = jax.jvp(column, (y,), (column(y),))
        return jnp.where(jnp.isfinite(change), change, 0.0)

    return jax.vmap(of_one_process)(jnp.asarray(np.eye(noise.processes))).sum(axis=0) / 2


def with_slopes(system: System, thetas: Thetas) -> Thetas:
    """A model's parameters as those of its driven system, with slopes of zero."""
    return np.pad(thetas, ((0, 0), (0, len(system.theta) - thetas.shape[1])))


def is_noisy(model: Model, thetas: Thetas) -> Mask:
    """The points at which the model's noise is switched on."""
    system = driven_system(model)
    quiet = with_slopes(system, thetas)
    slopes = np.arange(thetas.shape[1], len(system.theta))
    driven = quiet.copy()
    driven[:, slopes] = np.sqrt(slopes + 2.5)  # unequal, so that two processes do not cancel
    times = telling_times(system, quiet)
    y = np.broadcast_to(box_points(system, _TRIALS), (*times.shape, _TRIALS, system.n))
    with np.errstate(invalid="ignore"):
        effect = rates_at(system, driven, y, times[:, :, None]) - rates_at(system, quiet, y, times[:, :, None])
    return np.asarray(np.nan_to_num(effect).any(axis=(1, 2, 3)))
