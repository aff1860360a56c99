"""A dynamical system with named states and parameters: a flow, which may have resets, delays or noise; or a map."""

import functools
import hashlib
import math
import pickle
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from basinscope.models import entries
from basinscope.models.checks import checked_mapping, checked_names, checked_range, finite, real_array
from basinscope.models.delays import Delays, checked_delays, delays_of
from basinscope.models.display import as_html
from basinscope.models.ending import checked_end
from basinscope.models.entries import Value
from basinscope.models.errors import InputError, in_brief, unknown_name
from basinscope.models.forking import is_forked, refuse_if_forked
from basinscope.models.frozen import as_given, frozen
from basinscope.models.identity.behaviour import Observer, Region
from basinscope.models.identity.python_code import code_digest
from basinscope.models.identity.traces import makeup_of
from basinscope.models.noise import Diffusion, checked_noise, diffusion_of
from basinscope.models.packing import packed, private_copy
from basinscope.models.precision import in_float64
from basinscope.models.resets import Jump, checked_resets, jump_of, refuse_fleeting
from basinscope.models.totals.holding import Totals, laws_of, probe_of, totals_of
from basinscope.models.totals.laws import formula_of

Field = Callable[[Any, Any, Mapping[str, Any]], Any]
Period = float | Callable[[Mapping[str, Any]], Any]


class Model:
    """A JAX vector field or map, with names, defaults and a box.

    A model is what its functions computed when it was made: later changes to the variables that they read do not count.
    Only a function that is handed to `jax.pure_callback` reads them as it runs.

    Args:
        field: `field(t, y, p)` gives one rate per state. `y` is an array in state order, `p` maps names to values.
        states: The names of the states, in order.
        params: Each parameter's default: a number, or an array, such as a matrix of interactions.
        box: Each state's `(low, high)`: where starts are drawn and equilibria sought. An angle defaults to a full turn.
        populations: States that are never negative and may die out.
        angles: States taken modulo 2 pi.
        forcing_period: The period of the field in `t`: a number, or a function of `p`.
        forcing_end: The time from which the field stays as it then is: a number, or a function of `p`. Until then it
            may depend on `t` in any way. docs/tipping.md has the details.
        start: Default starting values, used for states that a call leaves out: each a number, or a function of `p`.
        totals: Hold each conserved sum of states at a value. That value becomes a parameter, and the attribute `totals`
            maps its name to the sum. docs/reductions.md has the details.
        discrete: The model is a map: `field` gives the next state, and not the rates.
        resets: Sudden changes of the state, each a dict. "set" gives the new values by state, as numbers or functions
            of `(t, y, p)`. It acts "when" such a function turns true, "every" period, or "at" some times; those two
            take numbers or functions of `p`. docs/maps-and-resets.md has the details.
        delays: Earlier values of states, by name, each as `(state, delay)`. The field reads them from `p`. A delay is a
            number, a parameter's name or a function of `p`. docs/delays.md has the details.
        noise: The strength of white noise on some states, by name: numbers or functions of `(t, y, p)`. Each has a
            Wiener process of its own. Or one function, which gives a matrix (states, processes). docs/noise.md has the
            details.
        stratonovich: The noise is meant in Stratonovich's sense, and not in Ito's.
        name, citation, notes: Text that is shown and stored with results.
        equations: Lines of text that show the equations. They are never evaluated.

    Example:
        >>> def logistic(t, y, p):
        ...     return [p["r"] * y[0] * (1 - y[0])]
        >>> Model(logistic, states=["n"], params={"r": 1.0}, box={"n": (0, 2)}, populations=["n"])
        Model('logistic', states=('n',), params={'r': 1.0})
    """

    # Stores know a field by these two. Those of release 0.1.0 have only the fingerprint.
    _digest: str
    _fingerprint: str

    @in_float64
    def __init__(
        self,
        field: Field,
        states: Sequence[str],
        params: Mapping[str, ArrayLike] | None = None,
        box: Mapping[str, Sequence[float]] | None = None,
        *,
        populations: Iterable[str] = (),
        angles: Iterable[str] = (),
        forcing_period: Period | None = None,
        forcing_end: Period | None = None,
        start: Mapping[str, float | Callable[[Mapping[str, Any]], Any]] | None = None,
        totals: bool = False,
        discrete: bool = False,
        resets: Sequence[Mapping[str, Any]] = (),
        delays: Mapping[str, Sequence[Any]] | None = None,
        noise: Mapping[str, float | Field] | Field | None = None,
        stratonovich: bool = False,
        name: str | None = None,
        citation: str = "",
        notes: str = "",
        equations: Sequence[str] = (),
    ) -> None:
        if not callable(field):
            raise InputError(f"A model needs a function field(t, y, p), not {type(field).__name__}.")
        self.field = as_given(field)
        self.states = checked_names("state", states)
        if not self.states:
            raise InputError("A model needs at least one state: pass states=['x', ...].")
        defaults = checked_mapping("params", params)
        self.params: Mapping[str, Any] = MappingProxyType(
            {name: _default(name, defaults[name]) for name in checked_names("parameter", defaults)}
        )
        if both := set(self.states) & set(self.params):
            raise InputError(f"{min(both)!r} is both a state and a parameter. Rename one of them.")
        self.populations = self._subset(populations)
        self.angles = self._subset(angles)
        if both := set(self.populations) & set(self.angles):
            raise InputError(f"{min(both)!r} is listed as a population and as an angle. Keep it in one list.")
        self.box = MappingProxyType(self._checked_box(checked_mapping("box", box)))
        given = checked_mapping("start", start)
        self._start_rules = private_copy({s: given[s] for s in self._subset(given) if callable(given[s])})
        values = {s: given[s](self.params) if callable(given[s]) else given[s] for s in self._subset(given)}
        self.start = MappingProxyType({s: finite(f"The start of {s!r}", value) for s, value in values.items()})
        self.forcing_period = as_given(forcing_period)
        if forcing_period is not None and forcing_end is not None:
            raise InputError("Forcing either repeats or ends. Give forcing_period or forcing_end, not both.")
        shown_end = getattr(self.field, "end", None) if forcing_period is None else None
        self._end = checked_end(forcing_end, shown=shown_end, params=self.params)
        self.forcing_end = self._end and as_given(self._end.given)
        self.name = str(name or getattr(self.field, "__name__", "model"))
        self.citation, self.notes, self.equations = citation, notes, tuple(equations)
        if not isinstance(discrete, bool):
            raise InputError(f"discrete must be True or False, not {discrete!r}.")
        self.discrete = discrete
        self._resets = checked_resets(resets, self.states, self.params)
        if discrete and self._resets:
            raise InputError("A map takes no resets. Write the change into the map itself, with `if` or jnp.where.")
        self._jumps: tuple[Jump, ...] = tuple(
            jump_of(reset, self.states, named=self._named, clock=self._clock) for reset in self._resets
        )
        self._terms = checked_delays({} if delays is None else delays, self.states, self.params)
        if self._terms and (discrete or self._resets):
            remedy = "Give the map a state for each earlier value" if discrete else "Remove the delays or the resets"
            raise InputError(f"Delays cannot be combined with {'a map' if discrete else 'resets'}. {remedy}.")
        self._delays = delays_of(self._terms, self.states, named=self._named, rates=self._after)
        self._image = jax.jit(self._values, inline=True) if discrete else None
        self._rhs = self._free_rhs = jax.jit(self._rates, inline=True)
        self._trace(field, forcing_period)
        self._add_noise(noise, stratonovich)
        refuse_fleeting(self._resets, self._field, self.params, self._region)
        # Where a reader has mended a 0/0, stores know the field as it was written.
        if written := getattr(self.field, "as_written", None):
            motion: dict[str, Any] = {"forcing_period": self._forcing, "discrete": discrete, "resets": self._resets}
            motion |= {"forcing_end": self._imposed_end, "delays": self._terms}
            unmended = Model(written, self.states, defaults, self.box, **motion)
            self._fingerprint = unmended._fingerprint
            self._digest = unmended._digest
        self.totals: Mapping[str, str] = MappingProxyType({})
        self._totals: Totals | None = None
        if not isinstance(totals, bool):
            raise InputError(
                f"totals must be True or False, not {totals!r}. Their values are set like any parameter's."
            )
        if totals and (self._jumps_about or self._noise):
            kind = self._jumps_about or "a model with noise"
            raise InputError(f"Totals cannot be held in {kind}. Leave out totals, or set it to False.")
        if totals:
            self._hold_totals()

    def __repr__(self) -> str:
        return f"Model({self.name!r}, states={self.states}, params={dict(self.params)})"

    def _repr_html_(self) -> str:
        return as_html(self)

    # Models that compute the same thing are equal, so that compiled code is shared between them.
    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        if not isinstance(other, Model) or self._key != other._key:
            return False
        return self._observer.own.is_like(other._observer.own)

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        digest = None if self._makeup.calls_back else self._digest  # a copy of a callback need not look like it
        return _unpickled, (packed(self._arguments()), self._fingerprint, jax.__version__, digest)

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        """What equal models share. A part that cannot be read is taken to be like no other."""
        field = self._makeup.digest if self._makeup.complete else object()
        rules = tuple((state, code_digest(rule) or object()) for state, rule in self._start_rules.items())
        params = (tuple(entries.shapes_of(self.params).items()), self._theta.tobytes())
        numbers = (tuple(named.items()) for named in (self.box, self.start))
        names = (self.states, self.populations, self.angles)
        return (field, self._fingerprint, self._noise_key, self._end is None, rules, *names, params, *numbers)

    @property
    def _theta(self) -> np.ndarray:
        """The defaults, as the numerical code has them."""
        return entries.flat(self.params)

    @property
    def _jumps_about(self) -> str | None:
        """What kind of model it is, in words, unless it is a plain flow."""
        if self.discrete:
            return "a map"
        if self._terms:
            return "a model with delays"
        return "a model with resets" if self._resets else None

    @property
    def _imposed_end(self) -> Period | None:
        return self._end.given if self._end and self._end.is_imposed else None

    @property
    def _region(self) -> Region:
        low, high = np.array(list(self.box.values())).T
        return Region(low=low, high=high, theta=self._theta)

    @functools.cached_property
    def _observer(self) -> Observer:
        return Observer(self._rhs, self._period, self._region, calls_back=self._makeup.calls_back)

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments that would build this model again."""
        plain = (
            "states",
            "populations",
            "angles",
            "name",
            "citation",
            "notes",
            "equations",
            "discrete",
            "stratonovich",
        )
        own = {name: value for name, value in self.params.items() if name not in self.totals}
        start = dict(self.start) | self._start_rules
        named = {"params": own, "box": dict(self.box), "start": start, "totals": bool(self.totals)}
        functions = {
            "field": self._field,
            "forcing_period": self._forcing,
            "forcing_end": self._imposed_end,
            "resets": self._resets,
            "delays": self._terms,
            "noise": self._noise,
        }
        return {k: getattr(self, k) for k in plain} | named | functions

    def _add_noise(self, noise: Any, stratonovich: bool) -> None:
        """It is no part of the fingerprint, since a store holds only what the drift does."""
        if not isinstance(stratonovich, bool):
            raise InputError(f"stratonovich must be True or False, not {stratonovich!r}.")
        self.stratonovich = stratonovich
        self._noise = checked_noise(noise, self.states, self.params)
        self._diffusion: Diffusion | None = None
        self._noise_key: object = None
        if self._noise is None:
            return
        if self._jumps_about:
            raise InputError(f"Noise can be added only to a plain flow, and this is {self._jumps_about}. Remove one.")
        self._diffusion = diffusion_of(self._noise, stratonovich=stratonovich, named=self._named, clock=self._clock)
        makeup = makeup_of(jax.make_jaxpr(self._diffusion.outputs)(np.zeros(()), self._region.low, self._theta))
        self._noise_key = makeup.new_key()

    def _hold_totals(self) -> None:
        """Add a parameter for each conserved total, and to `_rhs` the term that holds the total there."""
        probe = probe_of(self)
        if not (laws := laws_of(self, probe)):
            return
        self._totals = held = totals_of(self, list(laws.values()), probe)
        names = entries.entry_names(self.params)
        self.totals = MappingProxyType({name: formula_of(law, self.states, names) for name, law in laws.items()})
        self.params = MappingProxyType({**self.params, **dict(zip(laws, held.defaults))})
        self._rhs = jax.jit(lambda t, y, theta: self._rates(t, y, theta) + held.restoring(y, theta), inline=True)
        self._trace(self._field, self._forcing)

    def _starts_at(self, thetas: np.ndarray) -> dict[str, Any]:
        """The default starting values, each a number or one for each row of `thetas`."""
        shapes = entries.shapes_of(self.params)

        def values(rule: Callable[[Mapping[str, Any]], Any]) -> Any:
            if any(shapes.values()):  # the rule might sum over an array's axes, and would take the points for one
                return np.array([rule(entries.named(shapes, theta)) for theta in thetas], float)
            return rule(entries.named(shapes, thetas.T))

        return dict(self.start) | {state: values(rule) for state, rule in self._start_rules.items()}

    def _refuse_held(self, name: str, values: Any) -> None:
        """Refuse other values for a parameter that the file's reader had to fix, such as the strength of noise."""
        reason = getattr(self.field, "held", {}).get(name)
        if reason and np.any(np.asarray(values) != self.params[name]):
            raise InputError(f"The parameter {name!r} cannot be swept or changed from {self.params[name]:g}: {reason}")

    def _named(self, theta: Any) -> dict[str, Any]:
        return entries.named(entries.shapes_of(self.params), theta)

    def _clock(self, t: jax.Array, theta: jax.Array) -> jax.Array:
        """The time that the formulas see. It stops at an end that the user has imposed."""
        return t if self._imposed_end is None else jnp.fmin(t, self._final_time(theta))

    def _final_time(self, theta: jax.Array) -> jax.Array:
        assert self._end is not None
        return self._end.time(self._named(theta))

    def _final_times(self, thetas: np.ndarray) -> np.ndarray:
        """On the host, for each row."""
        return np.array(jax.vmap(self._final_time)(jnp.asarray(thetas)))

    def _rates(self, t: jax.Array, y: jax.Array, theta: jax.Array) -> jax.Array:
        """`_free_rhs` is its traced form. A map's rates are its changes in one step."""
        values = self._values(t, y, theta)
        return values - y if self.discrete else values

    def _values(self, t: jax.Array, y: jax.Array, theta: jax.Array) -> jax.Array:
        """The field on flat arrays, after a constant past; `theta` holds the parameters in order."""
        return self._after(t, y, [y[self.states.index(term.state)] for term in self._terms.values()], theta)

    def _after(self, t: jax.Array, y: jax.Array, past: Iterable[jax.Array], theta: jax.Array) -> jax.Array:
        """The same, with a value for each delayed term."""
        p = self._named(theta) | dict(zip(self._terms, past))
        rates = jnp.atleast_1d(self._field(self._clock(t, theta), y, p))
        if rates.shape != y.shape or jnp.iscomplexobj(rates):
            raise InputError(
                f"The field of {self.name!r} returns {rates.dtype} of shape {rates.shape}, but there are "
                f"{len(self.states)} states. Return one real {'value' if self.discrete else 'rate'} for each of "
                f"{', '.join(self.states)}."
            )
        return rates.astype(float)

    def _period(self, theta: jax.Array) -> jax.Array:
        """The forcing period at `theta`; NaN where none is declared. By default it is the longest of the resets'."""
        period = self._forcing
        if period is None and (of_resets := [jump.every(theta) for jump in self._jumps if jump.every]):
            return functools.reduce(jnp.maximum, of_resets)
        if callable(period):
            return jnp.asarray(period(self._named(theta)), float).reshape(())
        return jnp.asarray(math.nan if period is None else period, float)

    def _trace(self, field: Field, period: Period | None) -> None:
        """Freeze the field, refusing one that JAX cannot follow, and note what it computes."""
        if period is not None and not callable(period) and (period := finite("forcing_period", period)) <= 0:
            raise InputError(f"forcing_period must be positive, not {self.forcing_period}.")

        def system(t: jax.Array, y: jax.Array, theta: jax.Array) -> tuple[Any, ...]:
            further = further_outputs(self._image, self._jumps, self._delays, t, y, theta)
            return self._rhs(t, y, theta), self._period(theta), *further

        try:
            self._field = frozen(field, [(), (len(self.states),)], {**self.params, **dict.fromkeys(self._terms, 0.0)})
            self._forcing = frozen(period, [], self.params) if callable(period) else period
            traced = jax.jit(system, keep_unused=True).trace(
                np.zeros(()), np.zeros(len(self.states)), np.zeros(len(self._theta))
            )
            text = traced.lower(lowering_platforms=("cpu",)).as_text()
        except InputError:
            raise
        except KeyError as error:
            raise InputError(
                f"In the field of {self.name!r}: {unknown_name('parameter', error.args[0], self.params)}"
            ) from error
        except Exception as error:
            raise InputError(
                f"JAX cannot trace the field of {self.name!r} ({in_brief(error)}). It is called as "
                "field(t, y, p), with the states in the array y and the parameters in the dict p. "
                "Use jax.numpy in place of numpy or math, and jnp.where in place of `if`."
            ) from error
        self._uses_time = depends_on_time(traced.jaxpr)
        self._makeup = makeup_of(traced.jaxpr)
        self._digest = self._makeup.digest
        self._fingerprint = hashlib.sha256(text.encode()).hexdigest()

    def _subset(self, names: Iterable[str]) -> tuple[str, ...]:
        chosen = checked_names("state", names)
        for name in chosen:
            if name not in self.states:
                raise InputError(unknown_name("state", name, self.states))
        return tuple(s for s in self.states if s in chosen)

    def _checked_box(self, box: Mapping[str, Sequence[float]]) -> dict[str, tuple[float, float]]:
        self._subset(box)
        checked = {}
        for state in self.states:
            sides = box.get(state, (-math.pi, math.pi) if state in self.angles else None)
            checked[state] = checked_range(state, sides, state in self.populations)
        return checked


class _InForkedProcess(Model):
    """Stands for a model that could not be built here, and says why when it is used.

    A pool's worker that raises while it unpickles its task dies in silence, and the pool waits for ever.
    """

    def __init__(self) -> None:
        pass

    def __getattr__(self, name: str) -> None:
        refuse_if_forked()


def _unpickled(arguments: bytes, fingerprint: str, jax_version: str, digest: str | None = None) -> Model:
    if is_forked():
        return _InForkedProcess()
    model = Model(**pickle.loads(arguments))
    is_same = model._fingerprint == fingerprint and digest in (None, model._digest)
    if not is_same and jax_version == jax.__version__:
        raise InputError(
            f"The field of {model.name!r} computes something else here than where the model was made. It reads a value "
            "that could not be sent with it, such as a variable of an installed module. Make that value a parameter."
        )
    return model


def _default(name: str, value: Any) -> Value:
    """A number, or an array that cannot be changed."""
    if not isinstance(value, list | tuple) and not np.ndim(value):
        return finite(f"Parameter {name!r}", value)
    array = real_array(f"Parameter {name!r}", value)
    if not array.size:
        raise InputError(f"Parameter {name!r} is an empty array. Give it at least one entry, or remove it.")
    array.flags.writeable = False
    return array


def further_outputs(
    image: Callable[..., jax.Array] | None, jumps: Sequence[Jump], delays: Delays | None, *place: jax.Array
) -> list[Any]:
    """What a model computes at (t, y, theta) besides its rates and its period. A plain flow has nothing more."""
    outputs = [image(*place)] if image else []
    for jump in jumps:
        outputs += jump.outputs(*place)
    return outputs + (delays.outputs(*place) if delays else [])


def depends_on_time(trace: Any) -> bool:
    """Whether the first result of a traced function of (t, y, theta) may."""
    return _dependent(trace.jaxpr, [True, False, False])[0]


def _dependent(jaxpr: Any, inputs: Sequence[bool]) -> list[bool]:
    """Which outputs of a traced function may depend on the chosen inputs."""
    reached = {id(v) for v, chosen in zip(jaxpr.invars, inputs) if chosen}
    for equation in jaxpr.eqns:
        given = [id(v) in reached for v in equation.invars]
        outputs = [any(given)] * len(equation.outvars)
        if any(given) and equation.primitive.name == "jit":  # it is handed t whether it reads it or not
            outputs = _dependent(equation.params["jaxpr"].jaxpr, given)
        reached.update(id(v) for v, depends in zip(equation.outvars, outputs) if depends)
    return [id(v) in reached for v in jaxpr.outvars]
