"""A system's vector field as the reference sees it.

A state whose rate has the form x g is integrated as u = log |x|, so that it keeps its accuracy beside the plane x = 0.
So is a population that only other populations feed, since they can all dwindle together and then return.
"""

import ast
from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.corpus.formulas import ON_ARRAYS, divided, function_of, parse, rates_of
from benchmarks.corpus.systems import System

# A loss per head at this rate, under a power below 1, takes a population to zero before anything else can change.
COLLAPSE = 1e6
_TRACE = 1e-250  # a fed population stops falling about here, short of underflow
_COMPLEX_STEP = 1e-30  # no difference is taken, so any tiny step gives the derivative to rounding


class Field:
    def __init__(self, system: System) -> None:
        self.system = system
        rates = rates_of(system)
        growths = [None if angle else divided(*pair) for angle, *pair in zip(system.angles, rates, system.states)]
        self._rates = function_of(rates, system.states, ON_ARRAYS)
        populations = np.isin(system.states, system.file.get("populations", []))
        with np.errstate(all="ignore"):
            unfed = (self.rates(0.0, system.starts(8, 0) * ~populations) == 0).all(axis=0)
        for i in np.flatnonzero(populations & unfed):
            size = ast.BinOp(ast.Name(system.states[i]), ast.Add(), ast.Constant(_TRACE))
            growths[i] = growths[i] or ast.BinOp(rates[i], ast.Div(), size)
        self.logs = np.array([growth is not None for growth in growths])
        self.mortal = np.zeros(len(rates), bool)  # the states at whose collapse a solver stops
        self._charted = [growth or rate for growth, rate in zip(growths, rates)]
        self.forcing_period = None
        if "forcing_period" in system.file:
            formula = parse(str(system.file["forcing_period"]), system)
            self.forcing_period = float(function_of([formula], ["_"], ON_ARRAYS)(0.0, 0.0)[0])

    def encode(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.logs, np.log(np.abs(x)), x)

    def decode(self, u: np.ndarray, signs: np.ndarray) -> np.ndarray:
        x = u.copy()
        x[..., self.logs] = signs[self.logs] * np.exp(u[..., self.logs])
        return x

    def charted(self, functions: dict[str, Callable]) -> Callable:
        """The rates of u, as a function of (t, u, the signs of x)."""
        rates, exp, logs = function_of(self._charted, self.system.states, functions), functions["exp"], list(self.logs)

        def of_chart(t, u: Sequence, signs: Sequence) -> list:
            return rates(t, *[sign * exp(value) if log else value for value, sign, log in zip(u, signs, logs)])

        return of_chart

    def rates(self, t: np.ndarray | float, x: np.ndarray) -> np.ndarray:
        """At one state, or at a row of states for each time."""
        return np.stack(np.broadcast_arrays(*self._rates(t, *x.T), x[..., 0])[:-1], axis=-1)

    def jacobian(self, t: np.ndarray | float, x: np.ndarray) -> np.ndarray:
        steps = 1j * _COMPLEX_STEP * np.eye(x.shape[-1])
        return np.stack([self.rates(t, x + step).imag / _COMPLEX_STEP for step in steps], axis=-1)
