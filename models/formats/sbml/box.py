"""The box of a reaction network.

As for an .ode file it comes from the orbit of the file's start. But a network may be in any units, its start often
lies in the basin of a switch's lower state, and its rate laws may have poles just beyond the values that have meaning,
as (1 - m)/(K + 1 - m) has for a fraction m.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.optimize import linprog

from basinscope.models.formats.inference import (
    Side,
    WrittenReset,
    as_numpy,
    largest_sizes,
    rates_at,
    rounded,
    seeded,
    trial_orbit,
)
from basinscope.models.program import Program

_HORIZON = 1e5  # a day in seconds, SBML's default unit; an orbit that has settled gets there in few steps
_ATOL = 1e-9  # as a share of the smallest start
_RUNGS = 256  # values of a state at which poles are looked for
_BISECTIONS = 44
_BESIDE = 1e-6  # of a side: how far from a pole the box ends
_BLOWN_UP = 1e3  # times the rates there, at the zero itself; less shows a numerator that cancels it
_ROUNDING = 1e-12  # a sum of rates this small, beside the rates themselves, is 0


def network_sides(
    is_species: Sequence[bool],
    program: Program,
    params: Mapping[str, float],
    start: np.ndarray,
    resets: Sequence[WrittenReset],
) -> list[Side]:
    first = seeded(start)
    atol = _ATOL * np.abs(first).min()
    times, orbit = trial_orbit(program, params, first, _HORIZON, atol, resets)
    sizes = largest_sizes(times, orbit)
    never_grew = (start == 0) & (sizes <= first)
    sizes = np.where(never_grew, sizes.max() if start.any() else max(sizes.max(), 0.5), sizes)
    went_negative = np.fmin.reduce(orbit) < -1e-3 * sizes
    most = _most_allowed(program, params, start, sizes, np.array(is_species) & ~went_negative)
    most *= not resets  # which need not conserve anything
    highs = _short_of_poles(program, params, first, sizes)
    if times[-1] == _HORIZON and not resets:  # it settled; from the far corner, a switch may settle in its upper state
        times, orbit = trial_orbit(program, params, np.where(most > 0, first, highs * np.sign(first)), _HORIZON, atol)
        end = np.fmin(np.abs(orbit[-1]), largest_sizes(times, orbit))
        if times[-1] == _HORIZON and (end > highs).any():
            highs = _short_of_poles(program, params, first, np.where(end > highs, end, sizes))
    highs = np.array([rounded(bound) if bound else high for bound, high in zip(most, highs)])
    highs = _with_clear_corners(program, params, first, highs, from_zero=~went_negative)
    return [Side(high=float(high), went_negative=went) for high, went in zip(highs, went_negative)]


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


def _denominators(program: Program) -> Program:
    steps = [program.steps[index] for index in program.needed]
    below = [args[1] for name, args in steps if name == "/"]
    below += [args[0] for name, args in steps if name == "^" and isinstance(args[1], float) and args[1] < 0]
    return dataclasses.replace(program, outputs=tuple(below))


def _short_of_poles(program: Program, params: Mapping[str, float], first: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """About twice `sizes`, or less where a denominator changes sign on the way there."""
    highs = np.array([rounded(2 * size) for size in sizes])
    denominators = _denominators(program)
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


def _with_clear_corners(
    program: Program, params: Mapping[str, float], first: np.ndarray, highs: np.ndarray, *, from_zero: np.ndarray
) -> np.ndarray:
    """`highs`, lowered until no corner of the box lies across a pole from the start.

    A total may allow more than a rate law does, a trial orbit may have leapt over a pole, and a denominator such as
    K + 1 - x - y vanishes only where several states are large.
    """
    denominators = _denominators(program)
    if not denominators.reads("state"):
        return highs
    p = as_numpy(params)
    at_the_start = rates_at(denominators, np.float64(0), first[:, None], p)
    each_raised = first[:, None] + np.diag(np.where(from_zero, _BESIDE * highs, 0.0))
    approaches = (rates_at(denominators, np.float64(0), each_raised, p) - at_the_start) * at_the_start < 0

    highs = highs.copy()
    for number in np.flatnonzero(approaches.any(axis=1)):
        own = dataclasses.replace(denominators, outputs=denominators.outputs[number : number + 1])
        raised = approaches[number]
        share = _clear_share(program, own, p, first, corner=np.where(raised, highs, np.nan))
        highs[raised] *= share
    return highs


def _clear_share(
    program: Program, denominator: Program, p: Mapping[str, np.float64], first: np.ndarray, *, corner: np.ndarray
) -> float:
    """The share of the way to a `corner` that is clear of a denominator's pole. It is NaN in the states that stay."""

    def at(share: float) -> np.ndarray:
        return np.where(np.isnan(corner), first, share * corner)[:, None]

    def is_across(share: float) -> bool:
        here, at_the_start = rates_at(denominator, np.float64(0), np.column_stack([at(share), first]), p)[0]
        return bool(here * at_the_start < 0)

    if is_across(0.0) or not is_across(1.0):
        return 1.0
    clear = 0.0
    for halving in range(1, _BISECTIONS):
        if not is_across(clear + 0.5**halving):
            clear += 0.5**halving
    beside = clear * (1 - _BESIDE)
    at_the_zero, near_it = np.abs(rates_at(program, np.float64(0), np.hstack([at(clear), at(beside)]), p)).T
    return 1.0 if (at_the_zero <= _BLOWN_UP * near_it).all() else beside
