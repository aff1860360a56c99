"""A model as the numerical code sees it: flat arrays in state order and parameter order."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from basinscope.models.delays import Delays, Lines
from basinscope.models.errors import InputError
from basinscope.models.identity.behaviour import Observer, Region
from basinscope.models.identity.traces import Makeup, makeup_of
from basinscope.models.model import Model, depends_on_time, further_outputs
from basinscope.models.precision import in_float64
from basinscope.models.resets import Jump, generic_states
from basinscope.models.totals.holding import Totals

Face = tuple[int, ...]  # the populations that are zero on it


@dataclass(frozen=True, eq=False)
class System:
    """The numbers of a model. Equal models share one `System`, so it can key caches of compiled code.

    Systems that differ only in `theta` share that code too. So traced code may read the length of `theta`, and must
    take the values as an argument.
    """

    rhs: Callable[..., jax.Array]  # rhs(t, y, theta), with shapes (), (n,), (k,) -> (n,)
    period: Callable[..., jax.Array]  # period(theta): the forcing period, NaN where none is declared
    uses_time: bool
    fingerprint: str  # of the model's program as JAX prints it, which is not enough to tell two fields apart
    theta: np.ndarray  # default parameter values
    low: np.ndarray
    high: np.ndarray
    population: np.ndarray  # masks over the states
    angle: np.ndarray
    totals: Totals | None = None  # the conserved totals that `rhs` holds at their values
    singular_faces: tuple[Face, ...] = ()  # on which the model's field has no derivative, and `rhs` is frozen
    image: Callable[..., jax.Array] | None = None  # of a map: the next state, of which `rhs` is the change
    resets: tuple[Jump, ...] = ()
    delays: Delays | None = None  # then `rhs` gives the rates after a constant past, and serves to find equilibria
    lines: Lines | None = None

    @property
    def discrete(self) -> bool:
        return self.image is not None

    @property
    def is_plain_flow(self) -> bool:
        """Whether `rhs` is all that moves the state."""
        return not self.discrete and not self.resets and not self.delays

    @property
    def is_pulsed(self) -> bool:
        """Whether a reset acts at whole periods."""
        return any(jump.every for jump in self.resets)

    @property
    def n(self) -> int:
        return len(self.low)

    @property
    def width(self) -> np.ndarray:
        """The box's sides: the natural unit of each state."""
        return self.high - self.low

    @property
    def centre(self) -> np.ndarray:
        """The middle of the box."""
        return (self.low + self.high) / 2

    @property
    def held(self) -> int:
        return len(self.totals.laws) if self.totals else 0

    @property
    def restoring_rate(self) -> float:
        """Each total that is held adds the exponent -restoring_rate."""
        return self.totals.rate if self.totals else 0.0

    @functools.cached_property
    @in_float64
    def makeup(self) -> Makeup:
        def field(t: jax.Array, y: jax.Array, theta: jax.Array) -> tuple[Any, ...]:
            further = further_outputs(self.image, self.resets, self.delays, t, y, theta)
            return self.rhs(t, y, theta), self.period(theta), *further

        return makeup_of(jax.make_jaxpr(field)(np.zeros(()), self.low, self.theta))

    @functools.cached_property
    def observer(self) -> Observer:
        region = Region(low=self.low, high=self.high, theta=self.theta)
        return Observer(self.rhs, self.period, region, calls_back=self.makeup.calls_back)

    def has_totals(self, thetas: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Whether each state has the totals of its point. A root on too low a face does not."""
        return np.asarray(self.totals.met(thetas, y).all(axis=1)) if self.totals else np.ones(len(y), bool)

    def vanished(self, y: np.ndarray) -> np.ndarray:
        """For states (..., n), the populations that are zero together with all others of a singular face."""
        vanished = np.zeros(y.shape, bool)
        for face in map(list, self.singular_faces):
            vanished[..., face] |= (y[..., face] == 0).all(axis=-1, keepdims=True)
        return vanished

    def difference(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """`a - b` along the last axis, with angles taken the short way round."""
        gap = a - b
        return np.where(self.angle, (gap + np.pi) % (2 * np.pi) - np.pi, gap) if self.angle.any() else gap

    def wrap(self, y: np.ndarray) -> np.ndarray:
        """States with each angle moved into the turn that starts at the box's low side."""
        return np.where(self.angle, self.low + (y - self.low) % (2 * np.pi), y) if self.angle.any() else y

    def own_exponents(self, values: np.ndarray) -> np.ndarray:
        """Eigenvalues or exponents (..., n), in their order, less those that holding the totals adds."""
        if not self.held:
            return values
        others = np.argsort(np.abs(values + self.restoring_rate), axis=-1)[..., self.held :]
        return np.take_along_axis(values, np.sort(others, axis=-1), axis=-1)


def system_of(model: Model) -> System:
    """The system in the long run, without noise, when resets at given times and forcing that ends are over."""
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a Model, not {type(model).__name__}. Use load_model for a catalogue name or a file, "
            "or wrap a JAX function in Model."
        )
    # The callbacks of two models may be alike today and part tomorrow, so each model runs its own.
    return _system_of(model, owner=model._rhs if model._makeup.calls_back else None)


@functools.lru_cache(maxsize=64)
@in_float64
def _system_of(model: Model, owner: object = None) -> System:
    low, high = np.array(list(model.box.values())).T
    lasting = tuple(jump for jump in model._jumps if not jump.ends)
    if len(lasting) < len(model._jumps):  # the start is then long past
        lasting = tuple(replace(jump, at_start=None) for jump in lasting)
    system = System(
        rhs=model._rhs,
        period=model._period,
        uses_time=model._uses_time or any(_uses_time(jump, model) for jump in lasting),
        fingerprint=model._fingerprint,
        theta=model._theta,
        low=low,
        high=high,
        population=np.isin(model.states, model.populations) & ~_emptied(lasting, model),
        angle=np.isin(model.states, model.angles),
        totals=model._totals,
        image=model._image,
        resets=lasting,
        delays=model._delays,
        lines=getattr(model.field, "lines", None),
    )
    return _at_one_time(system, model._final_time) if model._end else system


def _at_one_time(system: System, time: Callable[[jax.Array], jax.Array]) -> System:
    """The system whose formulas stay as they are at `time(theta)`. Where that is NaN, so are they."""

    def stopped(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        def at_that_time(t: jax.Array, *arguments: jax.Array) -> jax.Array:
            then = time(arguments[-1])
            return jnp.where(jnp.isnan(then), jnp.nan, function(then, *arguments))

        return jax.jit(at_that_time, inline=True)

    resets = (
        replace(jump, image=stopped(jump.image), level=jump.level and stopped(jump.level)) for jump in system.resets
    )
    return replace(
        system,
        rhs=stopped(system.rhs),
        uses_time=system.is_pulsed,
        image=system.image and stopped(system.image),
        resets=tuple(resets),
        delays=system.delays and replace(system.delays, rates=stopped(system.delays.rates)),
    )


def _uses_time(jump: Jump, model: Model) -> bool:
    def joined(t: jax.Array, y: jax.Array, theta: jax.Array) -> jax.Array:
        return jnp.hstack(jump.outputs(t, y, theta))

    trace = jax.make_jaxpr(joined)(np.zeros(()), np.zeros(len(model.states)), model._theta)
    return jump.every is not None or depends_on_time(trace)


def _emptied(jumps: tuple[Jump, ...], model: Model) -> np.ndarray:
    """The states that a reset sets to zero, and that come back. Zero is no extinction for them."""
    time = np.ones(())
    emptied = np.zeros(len(model.states), bool)
    comes_back = np.zeros(len(model.states), bool)
    for jump in jumps:
        for y in generic_states(model._region):
            after = np.asarray(jump.image(time, y, model._theta))
            emptied |= after == 0
            comes_back |= np.asarray(model._rhs(time, after, model._theta)) != 0
            for other in jumps:
                comes_back |= (after == 0) & (np.asarray(other.image(time, after, model._theta)) != 0)
    return emptied & comes_back


def refuse_unless_flow(model: Model, call: str, remedy: str) -> None:
    """For a call that takes no maps, resets or delays."""
    system_of(model)
    if kind := model._jumps_about:
        raise InputError(f"{call} takes only flows without resets or delays, and {model.name!r} is {kind}. {remedy}")


def refuse_given_times(model: Model, call: str) -> None:
    """For a call that studies the long run, and would pass over a reset that acts only at given times."""
    system_of(model)
    if any(jump.ends for jump in model._jumps):
        raise InputError(
            f"{call} cannot take {model.name!r}, which has a reset at given times. Remove that reset, or use sweep."
        )


def refuse_delays(model: Model, call: str, remedy: str) -> None:
    if system_of(model).delays:
        raise InputError(f"{call} cannot take {model.name!r}, which has delays. {remedy}")


def free_system_of(model: Model) -> System:
    """The equations as they are written, in which every start keeps its own totals, and all resets and forcing act."""
    system = system_of(model)
    is_as_written = system.totals is None and not has_prelude(model)
    return system if is_as_written else _as_written(system, model)


@functools.lru_cache(maxsize=64)
def _as_written(system: System, model: Model) -> System:
    free = replace(system, rhs=model._free_rhs, totals=None, resets=model._jumps)
    return replace(free, uses_time=True, image=model._image, delays=model._delays) if model._end else free


def has_prelude(model: Model) -> bool:
    """Whether something acts at first that is over in the long run."""
    return model._end is not None or any(jump.ends for jump in model._jumps)
