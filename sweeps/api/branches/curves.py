"""The bifurcation curves of equilibria, and of cycles, in two parameters, as a dataset."""

from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from basinscope.analysis.categories import flags
from basinscope.analysis.continuation.branches import find_branches
from basinscope.analysis.continuation.crossings import SAME_POINT, Bifurcation, affects_attractor
from basinscope.analysis.continuation.curves import Curve, find_curves, lines_across
from basinscope.analysis.continuation.defining import Hopf, Special
from basinscope.analysis.continuation.derivatives import Family
from basinscope.analysis.continuation.walker import Ending, Ends
from basinscope.analysis.equilibria.stability import spectrum
from basinscope.analysis.periodic.curves import CycleCurve, find_cycle_curves
from basinscope.analysis.periodic.kinds import CurveKind, CycleBifurcation
from basinscope.analysis.shooting.curves import ShotCurve, find_shot_curves
from basinscope.models.errors import InputError
from basinscope.models.model import Model
from basinscope.models.precision import in_float64
from basinscope.sweeps.api.bars import Shown, in_stages
from basinscope.sweeps.api.branches.bifurcations import checked_family, end_variables, gap
from basinscope.sweeps.api.branches.cycle_search import diagrams, is_forced
from basinscope.sweeps.api.branches.delayed import at_rising_orders
from basinscope.sweeps.api.branches.equilibria import EFFORT, face_words, numbered
from basinscope.sweeps.api.branches.shot_cycles import budget_for, shot_diagrams
from basinscope.sweeps.api.drift import on_the_drift

_DOUBLINGS = 3  # in a row, at which the doubled branch is followed along a line. Later curves all but coincide
_MOST_LAPS = 16  # of a cycle of a map or of resets, whose curves are followed


@on_the_drift
@in_float64
def bifurcation_curves(
    model: Model,
    ranges: Mapping[str, Sequence[float]],
    params: Mapping[str, float] | None = None,
    *,
    effort: int = EFFORT,
    cycles: bool = False,
    progress: Shown = None,
) -> xr.Dataset:
    """The fold, Hopf and branch-point curves in two parameters, with cusp, Bogdanov-Takens and generalised Hopf points.

    Curves start from the bifurcations along a grid of lines, so a small closed curve can be missed.

    Args:
        model: The model.
        ranges: Two parameters, each with its `(low, high)`.
        params: Values for the other parameters.
        effort: `effort // 2 + 2` lines are searched in each direction.
        cycles: Whether to add the curves of the bifurcations of cycles. The model may then be periodically forced,
            have resets, or be a map.
        progress: True for a bar. A function is called with the number of stages that are done, and their total.

    Example:
        >>> cubic = Model(lambda t, y, p: p["a"] + p["b"] * y - y**3, ["x"], {"a": 0, "b": 0}, {"x": (-2, 2)})
        >>> curves = bifurcation_curves(cubic, {"a": (-1, 1), "b": (-1, 1)})
        >>> abs(curves.special_value.values).round(9).tolist()
        [[0.0, 0.0]]
    """
    if not isinstance(ranges, Mapping) or len(ranges) != 2:
        raise InputError(
            "Curves need the ranges of exactly two parameters, such as {'a': (0, 1), 'b': (0, 2)}. "
            "Fix others in params; for one parameter, use bifurcations."
        )
    if not isinstance(cycles, bool | np.bool_):
        raise InputError(f"cycles must be True or False, not {cycles!r}.")
    family, attrs = checked_family(model, ranges, params, effort, steady=not cycles)
    if family.system.delays:
        same: dict[str, Any] = {"effort": effort, "cycles": cycles, "progress": progress}
        return at_rising_orders(model, family, lambda flow: bifurcation_curves(flow, ranges, params, **same))
    forced, lines = bool(cycles) and is_forced(family), lines_across(family, effort)
    stages = len(lines) + 1  # each line, and then the curves through them
    with in_stages(progress, total=2 * stages + 1 if cycles else stages) as stage_done:
        steady = []
        for line in lines:
            steady.append([] if forced or not family.system.is_plain_flow else find_branches(line, effort, effort + 1))
            stage_done()
        curves = find_curves(family, effort, zip(lines, steady))
        with np.errstate(all="ignore"):
            variables = _curve_variables(model, family, curves) | _special_variables(family, curves)
        stage_done()
        if cycles:
            options: dict[str, Any] = {"forced": forced, "effort": max(1, effort // 2), "doublings": _DOUBLINGS}
            with np.errstate(all="ignore"):
                if family.system.is_plain_flow:
                    along = diagrams(model, lines, steady, stage_done, **options)
                    drawn = [_of_collocation(curve) for curve in find_cycle_curves(family, along, curves)]
                else:
                    shot = shot_diagrams(model, lines, stage_done, most_laps=_MOST_LAPS, **options)
                    branches = (branch for diagram in shot for branch in diagram.branches)
                    of_shooting, is_complete = find_shot_curves(
                        family, branches, budget=budget_for(family.system, effort)
                    )
                    drawn = [_of_shooting(curve) for curve in of_shooting]
                    attrs["branches_followed"] = "all" if is_complete else "some"
                variables |= _with_cycles(model, family, variables, drawn)
            stage_done()
    found = xr.Dataset(variables, coords={"state": list(model.states), "parameter": list(ranges)})
    sides = {name: [float(low), float(high)] for name, low, high in zip(ranges, family.low, family.high)}
    return found.assign_attrs(attrs, ranges=sides)


def _curve_variables(model: Model, family: Family, curves: list[Curve]) -> dict[str, Any]:
    n = family.system.n
    rows = []
    for index, (defining, path, special) in enumerate(curves):
        samples = dict(enumerate(path.samples)) | dict(zero for _, zero in special)
        rows += [(index, defining, samples[position]) for position in sorted(samples)]
    points = np.reshape([defining.decode(sample.u) for _, defining, sample in rows], (-1, n + 2))
    eigenvalues = spectrum(np.reshape([sample.at.derivatives[:, :n] for _, _, sample in rows], (-1, n, n)))
    hopf = np.full((2, len(rows)), np.nan)
    for i, (_, defining, sample) in enumerate(rows):
        if isinstance(defining, Hopf):
            hopf[:, i] = np.sqrt(defining.squared_frequency(sample)), defining.first_lyapunov(sample)
    return {
        "curve": ("point", np.array([index for index, _, _ in rows], int)),
        "kind": ("point", np.array([defining.kind for _, defining, _ in rows], np.int8), flags(Bifurcation)),
        "value": (("point", "parameter"), points[:, n:]),
        "equilibrium": (("point", "state"), points[:, :n]),
        "changes_stability": ("point", affects_attractor(eigenvalues)),
        "frequency": ("point", hopf[0]),
        "first_lyapunov": ("point", hopf[1]),
        "curve_label": (
            "curve_index",
            numbered(_named(model, defining.kind, defining.present) for defining, _, _ in curves),
        ),
        **end_variables("curve", [curve.path.ends for curve in curves]),
    }


class _Drawn(NamedTuple):
    """A curve of cycles."""

    kind: CycleBifurcation
    present: np.ndarray
    ends: Ends
    # For each point.
    values: list[np.ndarray]
    periods: list[float]
    changes_stability: list[bool]


def _of_collocation(curve: CycleCurve) -> _Drawn:
    critical, path = curve
    return _Drawn(
        kind=critical.kind,
        present=critical.field.present,
        ends=path.ends,
        values=[critical.field.values(critical.shares(cycle)) for cycle in path.points],
        periods=[cycle.orbit.period for cycle in path.points],
        changes_stability=[cycle.spectrum.otherwise_stable for cycle in path.points],
    )


def _of_shooting(curve: ShotCurve) -> _Drawn:
    critical, path = curve
    return _Drawn(
        kind=critical.test.kind,
        present=critical.present,
        ends=path.ends,
        values=[critical.bifurcation_values(sample) for sample in path.samples],
        periods=[sample.at.memory.sum() for sample in path.samples],
        changes_stability=[critical.spectrum(sample).otherwise_stable for sample in path.samples],
    )


def _with_cycles(model: Model, family: Family, steady: dict[str, Any], curves: list[_Drawn]) -> dict[str, Any]:
    """The variables of the curves of equilibria, continued by those of cycles."""
    n, known = family.system.n, len(steady["curve_label"][1])
    rows = [(known + i, curve) for i, curve in enumerate(curves) for _ in curve.values]
    own = {
        "curve": [index for index, _ in rows],
        "kind": [curve.kind for _, curve in rows],
        "value": np.reshape([values for curve in curves for values in curve.values], (-1, 2)),
        "changes_stability": [changes for curve in curves for changes in curve.changes_stability],
        "equilibrium": np.full((len(rows), n), np.nan),
        "frequency": np.full(len(rows), np.nan),
        "first_lyapunov": np.full(len(rows), np.nan),
        "curve_label": numbered(_named(model, curve.kind, curve.present) for curve in curves),
    }
    both = {}
    for name, values in own.items():
        dims, first = steady[name][:2]
        both[name] = dims, np.concatenate([first, np.asarray(values, first.dtype)])
    before = np.full(len(steady["curve"][1]), np.nan)
    return both | {
        "kind": (*both["kind"], flags(CurveKind)),
        "period": ("point", np.append(before, [period for curve in curves for period in curve.periods])),
        **end_variables("curve", [*steady["curve_end"][1], *(curve.ends for curve in curves)], Ending),
    }


def _named(model: Model, kind: IntEnum, present: np.ndarray) -> str:
    words = kind.name.lower().replace("_", " ")
    return f"{words} ({face_words(model, ~present)})" if not present.all() or len(model.populations) > 1 else words


def _special_variables(family: Family, curves: list[Curve]) -> dict[str, Any]:
    """Each special point once, though a Bogdanov-Takens point is found on two curves."""
    kept: list[tuple[Special, np.ndarray, int]] = []
    for index, (defining, _, special) in enumerate(curves):
        for kind, zero in special:
            point = defining.decode(zero.sample.u)
            if all(kind != old or gap(family, point, other) > SAME_POINT for old, other, _ in kept):
                kept.append((kind, point, index))
    points = np.reshape([point for _, point, _ in kept], (-1, family.system.n + 2))
    return {
        "special_kind": ("special", np.array([kind for kind, _, _ in kept], np.int8), flags(Special)),
        "special_value": (("special", "parameter"), points[:, -2:]),
        "special_state": (("special", "state"), points[:, :-2]),
        "special_curve": ("special", np.array([index for _, _, index in kept], int)),
    }
