"""The fold, Hopf and branch-point curves in two parameters, as a dataset."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from basinscope.analysis.categories import flags
from basinscope.analysis.continuation.crossings import SAME_POINT, Bifurcation, affects_attractor
from basinscope.analysis.continuation.curves import Curve, find_curves
from basinscope.analysis.continuation.defining import Hopf, Special
from basinscope.analysis.continuation.derivatives import Family
from basinscope.analysis.equilibria.stability import spectrum
from basinscope.models.errors import InputError
from basinscope.models.model import Model
from basinscope.models.precision import in_float64
from basinscope.sweeps.api.bifurcations import checked_family, end_variables, gap
from basinscope.sweeps.api.equilibria import EFFORT, face_words, numbered


@in_float64
def bifurcation_curves(
    model: Model,
    ranges: Mapping[str, Sequence[float]],
    params: Mapping[str, float] | None = None,
    *,
    effort: int = EFFORT,
) -> xr.Dataset:
    """The fold, Hopf and branch-point curves in two parameters, with cusp, Bogdanov-Takens and generalised Hopf points.

    Curves start from the bifurcations along a grid of lines, so a small closed curve can be missed.

    Args:
        model: The model.
        ranges: Two parameters, each with its `(low, high)`.
        params: Values for the other parameters.
        effort: `effort // 2 + 2` lines are searched in each direction.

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
    family, attrs = checked_family(model, ranges, params, effort)
    curves = find_curves(family, effort)
    with np.errstate(all="ignore"):
        variables = _curve_variables(model, family, curves) | _special_variables(family, curves)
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
        "curve_label": ("curve_index", numbered(_words(model, curve) for curve in curves)),
        **end_variables("curve", [curve.path.ends for curve in curves]),
    }


def _words(model: Model, curve: Curve) -> str:
    kind, absent = curve.defining.kind.name.lower(), ~curve.defining.present
    return f"{kind} ({face_words(model, absent)})" if absent.any() or len(model.populations) > 1 else kind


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
