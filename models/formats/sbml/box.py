"""The box of a reaction network.

As for an .ode file it comes from the orbit of the file's start. But a network may be in any units, its start often
lies in the basin of a switch's lower state, and its rate laws may have poles just beyond the values that have meaning,
as (1 - m)/(K + 1 - m) has for a fraction m.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.optimize import linprog

from basinscope.models.formats.inference import Side, as_numpy, largest_sizes, rates_at, rounded, seeded, trial_orbit
from basinscope.models.program import Program

_HORIZON = 1e5  # a day in seconds, SBML's default unit; an orbit that has settled gets there in few steps
_ATOL = 1e-9  # as a share of the smallest start
_RUNGS = 256  # values of a state at which poles are looked for
_ROUNDING = 1e-12  # a sum of rates this small, beside the rates themselves, is 0


def network_sides(
    is_species: Sequence[bool], program: Program, params: Mapping[str, float], start: np.ndarray
) -> list[Side]:
    first = seeded(start)
    atol = _ATOL * np.abs(first).min()
    times, orbit = trial_orbit(program, params, first, _HORIZON, atol)
    sizes = largest_sizes(times, orbit)
    never_grew = (start == 0) & (sizes <= first)
    sizes = np.where(never_grew, sizes.max() if start.any() else max(sizes.max(), 0.5), sizes)
    went_negative = np.fmin.reduce(orbit) < -1e-3 * sizes
    most = _most_allowed(program, params, start, sizes, np.array(is_species) & ~went_negative)
    highs = _short_of_poles(program, params, first, sizes)
    if times[-1] == _HORIZON:  # it settled; from the far corner, a switch may settle in its upper state
        times, orbit = trial_orbit(program, params, np.where(most > 0, first, highs * np.sign(first)), _HORIZON, atol)
        end = np.fmin(np.abs(orbit[-1]), largest_sizes(times, orbit))
        if times[-1] == _HORIZON and (end > highs).any():
            highs = _short_of_poles(program, params, first, np.where(end > highs, end, sizes))
    return [
        Side(rounded(bound) if bound else float(high), went) for bound, high, went in zip(most, highs, went_negative)
    ]


def _most_allowed(
    program: Program, params: Mapping[str, float], start: np.ndarray, sizes: np.ndarray, is_amount: np.ndarray
) -> np.ndarray:
    """The most of each state that the start's conserved totals allow; 0 where they set no bound."""
    rng, n, most = np.random.default_rng(0), len(start), np.zeros(len(start))
    y = sizes[:, None] * rng.uniform(0, 1, (n, 2 * n + 8))
    rates = rates_at(program, rng.uniform(0, _HORIZON, y.shape[1]), y, as_numpy(params))
    rates = rates[:, np.isfinite(rates).all(axis=0)]
    speeds = np.abs(rates).max(axis=1, initial=0)
    if rates.shape[1] < n or not speeds.all():
        return most
    directions, spreads, _ = np.linalg.svd(rates / speeds[:, None], full_matrices=False)
    laws = directions[:, spreads <= _ROUNDING * spreads[0]].T
    laws = np.where(np.abs(laws) > 1e3 * _ROUNDING, laws * sizes / speeds, 0)  # for states in units of their sizes
    laws /= np.abs(laws).max(axis=1, keepdims=True)
    bounds = [(0 if amount else None, None) for amount in is_amount]
    for i in np.flatnonzero(laws.any(axis=0) & is_amount):
        best = linprog(-np.eye(n)[i], A_eq=laws, b_eq=laws @ (start / sizes), bounds=bounds)
        if best.success and best.x[i] >= 0.5:  # much less than the orbit had is rounding, of a total that is 0
            most[i] = best.x[i] * sizes[i]
    return most


def _short_of_poles(program: Program, params: Mapping[str, float], first: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """About twice `sizes`, or less where a denominator changes sign on the way there."""
    highs = np.array([rounded(2 * size) for size in sizes])
    steps = [program.steps[index] for index in program.needed]
    below = [args[1] for name, args in steps if name == "/"]
    below += [args[0] for name, args in steps if name == "^" and isinstance(args[1], float) and args[1] < 0]
    denominators = dataclasses.replace(program, outputs=tuple(below))
    for i in range(len(first)) if denominators.reads("state") else ():
        y = np.repeat(first[:, None], _RUNGS, axis=1)
        y[i] = np.linspace(sizes[i], highs[i], _RUNGS)
        signs = np.sign(rates_at(denominators, np.float64(0), y, as_numpy(params)))
        if (crossed := (signs * signs[:, :1] < 0).any(axis=0)).any():
            last = y[i, crossed.argmax() - 1]
            y[i] = rounded(0.99 * last)  # the round number nearest to the pole, if it is on this side
            is_clear = (np.sign(rates_at(denominators, np.float64(0), y, as_numpy(params))) == signs[:, :1]).all()
            highs[i] = y[i, 0] if is_clear else last
    return highs
