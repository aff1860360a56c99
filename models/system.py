"""A model as the numerical code sees it: flat arrays in state order and parameter order."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import numpy as np

from basinscope.models.errors import InputError
from basinscope.models.identity.behaviour import Observer, Region
from basinscope.models.identity.traces import Makeup, makeup_of
from basinscope.models.model import Model
from basinscope.models.precision import in_float64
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
        def field(t: jax.Array, y: jax.Array, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
            return self.rhs(t, y, theta), self.period(theta)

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
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a Model, not {type(model).__name__}. Use load_model for a catalogue name or a file, "
            "or wrap a JAX function in Model."
        )
    # The callbacks of two models may be alike today and part tomorrow, so each model runs its own.
    return _system_of(model, owner=model._rhs if model._makeup.calls_back else None)


@functools.lru_cache(maxsize=64)
def _system_of(model: Model, owner: object = None) -> System:
    low, high = np.array(list(model.box.values())).T
    return System(
        rhs=model._rhs,
        period=model._period,
        uses_time=model._uses_time,
        fingerprint=model._fingerprint,
        theta=model._theta,
        low=low,
        high=high,
        population=np.isin(model.states, model.populations),
        angle=np.isin(model.states, model.angles),
        totals=model._totals,
    )


def free_system_of(model: Model) -> System:
    """The equations as they are written, in which every start keeps its own totals."""
    system = system_of(model)
    return system if system.totals is None else _without_totals(system, model)


@functools.lru_cache(maxsize=64)
def _without_totals(system: System, model: Model) -> System:
    return replace(system, rhs=model._free_rhs, totals=None)
