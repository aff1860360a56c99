"""Where a start begins at each parameter point, if totals are held or the model's start follows parameters.

States that a call gives are kept, and the others make up the totals. If a call gives every state of a total that
varies from point to point, they are scaled to it.
"""

import functools
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from basinscope.analysis.reduction.totals import never_negative, on_totals
from basinscope.models.errors import InputError
from basinscope.models.identity.behaviour import generic_shares
from basinscope.models.model import Model
from basinscope.models.parameters import ParameterGrid
from basinscope.models.system import system_of
from basinscope.models.totals.holding import probe_of

_ROUNDED = 2e-3  # the share by which a given start may miss a total, as three times 0.333 does

_probe_of = functools.lru_cache(maxsize=16)(probe_of)  # it may hold compiled code


class Mean(NamedTuple):
    """Means with uneven weights, so that changes at two points do not cancel."""

    value: float
    size: float  # of the absolute values


@dataclass(frozen=True, eq=False)
class Placement:
    model: Model
    left_out: np.ndarray  # the states that the call gives no value
    sampled: bool
    holds: bool  # the totals are imposed
    reference: np.ndarray  # the parameters at which a dataset shows the starts

    @staticmethod
    def of(model: Model, thetas: np.ndarray, given: Collection[str], sampled: bool, holds: bool) -> "Placement":
        """`thetas` are some of the call's points. The reference has the largest totals: one of 0 would hide a start."""
        totals = system_of(model).totals
        sizes = np.log(np.abs(totals.at(thetas)[1]) + 1e-300).sum(axis=1) if totals else np.zeros(1)
        left_out = np.array([state not in given for state in model.states])
        return Placement(model, left_out, sampled, holds and totals is not None, thetas[sizes.argmax()])

    @property
    def members(self) -> np.ndarray:
        """(laws, n): the states of each law that is imposed."""
        system = system_of(self.model)
        laws = system.totals.laws if self.holds and system.totals else ()
        return np.array([np.isin(range(system.n), [t.state for t in law]) for law in laws], bool).reshape(-1, system.n)

    @property
    def moved(self) -> list[str]:
        """The states that are left out, and need not begin at the model's default start."""
        varying = self.members.any(axis=0) | np.isin(self.model.states, list(self.model._start_rules))
        return [state for state, moves in zip(self.model.states, varying & self.left_out) if moves]

    def drawn(self, rows: np.ndarray) -> np.ndarray:
        """Samples of the box, with the parts of each positive total made exponential: scaled to it, they are even."""
        system = system_of(self.model)
        assert system.totals is not None
        weights = system.totals.at(self.reference[None])[0][0] * self.left_out
        positive = ((weights == 0) | ((weights > 0) & never_negative(system))).all(axis=1)
        weight = weights[positive].max(axis=0, initial=0.0)
        part = weight > 0
        rows[:, part] = -np.log((rows - system.low)[:, part] / system.width[part]) / weight[part]
        return rows

    def shown(self, rows: np.ndarray) -> np.ndarray:
        """Starts as they begin at the reference, if they are feasible there."""
        rows = self.drawn(rows) if self.sampled and self.holds else rows
        placed = self.placed(rows, self.reference[None])
        return np.where(np.isnan(placed), rows, placed)

    def placed(self, rows: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """(points * rows, n), point by point. A start that cannot meet the totals of its point is NaN there."""
        model, system, y = self.model, system_of(self.model), np.tile(rows, (len(thetas), 1))
        if not self.sampled:
            for state, values in self._defaults(thetas).items():
                y[:, model.states.index(state)] = np.repeat(values, len(rows))
        if self.holds:
            each, given = np.repeat(thetas, len(rows), axis=0), self._wholly_given
            if given.any():
                y = on_totals(system, each, y, self.members[given].any(axis=0), given)
            y = on_totals(system, each, y, self.left_out)
        return np.where((system.population & (y < 0)).any(axis=1, keepdims=True), np.nan, y)

    def mean_starts(self, thetas: np.ndarray) -> dict[str, Mean]:
        """By these, a store tells whether the model's default start has changed."""
        weights = 1 + generic_shares(len(thetas), seed=0)
        weights /= weights.sum()
        means = {}
        for state, values in self._defaults(thetas).items():
            terms = weights * np.nan_to_num(values, posinf=0, neginf=0)
            means[state] = Mean(value=float(terms.sum()), size=float(np.abs(terms).sum()))
        return means

    def _defaults(self, thetas: np.ndarray) -> dict[str, np.ndarray]:
        """Where the model starts each moved state at each point, before any totals are imposed."""
        model = self.model
        start = model._starts_at(thetas)
        middle = {state: sum(model.box[state]) / 2 for state in self.moved}
        return {state: np.broadcast_to(start.get(state, middle[state]), len(thetas)) for state in self.moved}

    def check(self, rows: np.ndarray, thetas: np.ndarray) -> None:
        """Refuse starts that contradict a total which is the same at all these points, or of which none is feasible."""
        if self.holds and (totals := system_of(self.model).totals):
            weights, values = totals.at(thetas)
            steady = (weights == weights[0]).all(axis=(0, 2)) & (values == values[0]).all(axis=0)
            missed = ~totals.met(np.tile(thetas[0], (len(rows), 1)), rows, _ROUNDED) & steady & self._wholly_given
            for row, law in np.argwhere(missed)[:1]:
                name, text = list(self.model.totals.items())[law]
                raise InputError(
                    f"A start has {text} = {weights[0, law] @ rows[row]:g}, but that total is held at "
                    f"{values[0, law]:g}. Leave one of its states out, set the parameter {name!r}, or load the model "
                    "with totals=False (--no-totals)."
                )
        if np.isnan(self.placed(rows[:: 1 + len(rows) // 256], thetas)).all():
            held = "".join(f", with {text} = {name}" for name, text in self.model.totals.items())
            raise InputError(
                f"No start is feasible: a population would be negative{held}. Change the starts or the parameters."
            )

    @property
    def _wholly_given(self) -> np.ndarray:
        return ~(self.members & self.left_out).any(axis=1)


def conserved_states(model: Model) -> list[str]:
    """The states that are part of a total that is held."""
    totals = system_of(model).totals
    return [model.states[term.state] for law in (totals.laws if totals else ()) for term in law]


def check_totals(model: Model, grid: ParameterGrid, thetas: np.ndarray) -> None:
    """Refuse totals that mean nothing at `thetas`, which are some of the grid's points."""
    system = system_of(model)
    if (totals := system.totals) is None:
        return
    weights, values = totals.at(thetas)
    resting = thetas.copy()
    resting[:, -system.held :] = totals.defaults
    followed, conserved = totals.at(resting)[1], np.ones(system.held, bool)
    if len(others := np.unique(resting[(resting != system.theta).any(axis=1)], axis=0)):
        probe = _probe_of(model)
        conserved = np.all([probe.conserves(totals.laws, theta) for theta in others], axis=0)
    for i, (name, text) in enumerate(model.totals.items()):
        if not conserved[i]:
            raise InputError(
                f"{text} is not conserved at these parameter values, so it cannot be held. "
                "Load the model with totals=False (--no-totals)."
            )
        if ((weights[:, i] == 0) | ((weights[:, i] > 0) & system.population)).all() and values[:, i].min() < 0:
            raise InputError(f"{name!r} is {values[:, i].min():g}, but {text} is never negative. Use 0 or more.")
        default = totals.defaults[i]
        if default in grid.swept.get(name, ()) and not np.allclose(followed[:, i], default, rtol=1e-12, atol=0):
            raise InputError(
                f"The values of {name!r} include its default, {default:g}, at which it follows the model's start; and "
                f"other parameters move that start here. Use a value beside it, such as {default * (1 + 1e-9)!r}."
            )
