"""The field of a model whose states are all populations, some of which may be dead."""

from collections.abc import Callable

import numpy as np

from benchmarks.corpus.field import COLLAPSE, Field
from benchmarks.corpus.formulas import ON_ARRAYS, function_of, rates_of
from benchmarks.corpus.logarithms import Expansion, Term, total
from benchmarks.corpus.systems import System

NEGLIGIBLE = 1e-10  # of the box: a population below this moves the others by far less than the judge minds
_LEAST = 1e-100  # stands for less in the Jacobian, whose quotients would be 0/0


class Community(Field):
    """Every state is integrated by its logarithm. That of a dead one stays as it is, and nothing depends on it."""

    def __init__(self, system: System, dead: np.ndarray) -> None:
        super().__init__(system)
        states = system.states
        expansion = Expansion(states, dead={state for state, died in zip(states, dead) if died})
        growths = [expansion.per_head(rate, state) for rate, state in zip(rates_of(system), states)]
        self.dead = dead
        self.logs = np.ones(len(states), bool)
        self.mortal = np.array([_mortal(terms, state) for terms, state in zip(growths, states)])
        self.ratios = [np.isin(states, list(ratio)) for ratio in expansion.ratios]
        self._charted = [total(terms) for terms in growths]
        self._growths = function_of(self._charted, states, ON_ARRAYS | {"larger": max})

    def charted(self, functions: dict[str, Callable]) -> Callable:
        growths = function_of(self._charted, self.system.states, functions)
        return lambda t, u, signs: growths(t, *u)

    def collapsing(self, t: float, u: np.ndarray) -> np.ndarray:
        """The populations that are about to reach zero. A solver stops within rounding of twice this rate."""
        return self.mortal & (np.array(self._growths(t, *u)) < -COLLAPSE / 2)

    def singular(self, absent: np.ndarray) -> np.ndarray:
        """The absent states by which the field has no derivative: for one row of flags, or for many."""
        singular = absent & (self.mortal | self.dead)
        for ratio in self.ratios:
            singular |= ratio & absent[..., ratio].all(axis=-1, keepdims=True)
        return singular

    def jacobian(self, t: np.ndarray | float, x: np.ndarray) -> np.ndarray:
        """With zeros in the rows and columns of singular states."""
        singular = self.singular(x < NEGLIGIBLE * self.system.width)
        jacobian = super().jacobian(t, np.maximum(x, _LEAST))
        return np.where(singular[..., None] | singular[..., None, :], 0.0, jacobian)


def _mortal(terms: list[Term], state: str) -> bool:
    """Whether its rate holds it to a power below 1, and nothing feeds it at zero."""
    least = min((term.powers.get(state, 0.0) for term in terms), default=0.0)
    return -1 < least < 0
