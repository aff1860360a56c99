"""A field's poles: the surfaces on which a divisor vanishes and the rates blow up.

A term such as x / (K + x) with a small K is all but constant on both sides of its pole. So a step can leap over the
pole, and over the equilibrium just before it, with no error that shows. The solver therefore watches the signs of the
divisors that are listed here.

They are read from the trace: every divisor that depends on the state. One is kept if it takes both signs at generic
states in and around the box, and if the rates grow without bound where bisection finds its zero. That leaves out the
poles that only a negative population could reach, and the zeros that a numerator cancels. A divisor that touches zero
without changing its sign, or that is inside a loop or a `cond`, is not seen.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from basinscope.analysis.arrays import Integers, Mask, Numbers, States, Theta
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.integration.field import generic_thetas, rates_at
from basinscope.analysis.integration.traced import Data, Flag, Parameters, Scalar, Vector
from basinscope.analysis.rows import padded, repeated
from basinscope.models.primitives import Equation, Form
from basinscope.models.system import System
from basinscope.models.walking import all_equations, bind, walk

_PROBES = 64
_REACH = 3  # boxes, over which the probes are spread
_SPREAD = 0.1  # of the generic parameter values, as a share of the defaults
_PAIRS = 4  # of probes, between which each divisor's zero is sought
_BISECTIONS = 56  # more than a float has binary digits
# Distances from the zero, as shares of that between the probes. A pole's rates grow by their ratio.
_NEAR = 1e-9
_NEARER = 1e-12
_GROWS = 30


@dataclass(frozen=True)
class Poles:
    system: System
    divisors: tuple[int, ...]  # their numbers in the trace

    def lie_between(self, t: Scalar, a: Vector, b: Vector, theta: Parameters) -> Flag:
        """Whether two states are on opposite sides of any pole. Traced."""
        at_a = _divisors(self.system, t, a, theta)
        at_b = _divisors(self.system, t, b, theta)
        products = [at_a[number] * at_b[number] for number in self.divisors]
        return functools.reduce(jnp.minimum, products) < 0


@functools.lru_cache(maxsize=64)
def poles_of(system: System) -> Poles | None:
    trace = jax.make_jaxpr(system.rhs)(np.zeros(()), system.low, system.theta)
    if system.makeup.calls_back or all(_divisor_place(equation) is None for equation in all_equations(trace)):
        return None
    rng = np.random.default_rng(0)
    (theta,) = generic_thetas(system, rng, 1, spread=_SPREAD)
    probes = system.centre + _REACH * system.width * rng.uniform(-0.5, 0.5, (_PROBES, system.n))
    probes = np.where(system.population, np.abs(probes), probes)
    values = _divisors_at(system, theta, probes)
    candidates = np.flatnonzero((values < 0).any(axis=0) & (values > 0).any(axis=0))
    if not len(candidates):
        return None

    divisor = candidates[repeated(len(candidates), _PAIRS)]
    below = probes[[rng.choice(np.flatnonzero(values[:, number] < 0)) for number in divisor]]
    above = probes[[rng.choice(np.flatnonzero(values[:, number] > 0)) for number in divisor]]
    zero = _zeros(system, theta, divisor, below=below, above=above)
    poles = np.unique(divisor[_blows_up(system, theta, zero, across=above - below)])
    return Poles(system=system, divisors=tuple(poles.tolist())) if len(poles) else None


def _zeros(system: System, theta: Theta, divisor: Integers, *, below: States, above: States) -> States:
    for _ in range(_BISECTIONS):
        middle = (below + above) / 2
        is_above = _divisors_at(system, theta, middle)[np.arange(len(divisor)), divisor] > 0
        below = np.where(is_above[:, None], below, middle)
        above = np.where(is_above[:, None], middle, above)
    return below


def _blows_up(system: System, theta: Theta, zero: States, *, across: States) -> Mask:
    """Whether the rates grow towards each zero from both sides."""

    def size(share: float) -> Numbers:
        rates = rates_at(system, theta[None], (zero + share * across)[None])[0]
        return np.abs(rates / system.width).max(axis=1)

    return (size(_NEARER) > _GROWS * size(_NEAR)) & (size(-_NEARER) > _GROWS * size(-_NEAR))


def _divisors_at(system: System, theta: Theta, states: States) -> Float[np.ndarray, "rows divisors"]:
    kernel = _divisors_kernel(system)
    batches = [padded(states[first : first + _PROBES], _PROBES) for first in range(0, len(states), _PROBES)]
    return np.concatenate([np.asarray(kernel(batch, theta)) for batch in batches])[: len(states)]


@functools.lru_cache(maxsize=64)
def _divisors_kernel(system: System) -> Kernel:
    def divisors(states: Float[Array, "probes n"], theta: Parameters) -> Float[Array, "probes divisors"]:
        return jax.vmap(lambda y: _divisors(system, jnp.zeros(()), y, theta))(states)

    return Kernel(divisors)


class _Operand(NamedTuple):
    array: Data
    of_the_state: bool = False


def _divisor_place(equation: Equation) -> int | None:
    """Which operand an equation divides by."""
    name = equation.primitive.name
    if name == "integer_pow" and equation.params["y"] < 0:
        return 0
    return 1 if name == "div" else None


def _divisors(system: System, t: Scalar, y: Vector, theta: Parameters) -> Float[Array, " divisors"]:
    found = [jnp.zeros(0)]

    def rule(equation: Equation, operands: list[_Operand]) -> list[_Operand]:
        place = _divisor_place(equation)
        if place is not None and operands[place].of_the_state and jnp.isrealobj(operands[place].array):
            found.append(jnp.ravel(operands[place].array).astype(float))
        of_the_state = any(operand.of_the_state for operand in operands)
        results = bind(equation, [operand.array for operand in operands])
        return [_Operand(array=result, of_the_state=of_the_state) for result in results]

    def constant(value: Data, form: Form) -> _Operand:
        return _Operand(array=value)

    trace = jax.make_jaxpr(system.rhs)(np.zeros(()), system.low, system.theta)
    inputs = [_Operand(array=t), _Operand(array=y, of_the_state=True), _Operand(array=theta)]
    walk(trace, inputs, rule, constant=constant)
    return jnp.concatenate(found)
