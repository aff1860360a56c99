"""Global sensitivity: how much of the variation in where a model ends up is due to each parameter."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from basinscope.analysis.sensitivity import (
    Design,
    Estimated,
    Outputs,
    partial_rank_correlations,
    saltelli_design,
    sobol_indices,
)
from basinscope.models import entries
from basinscope.models.checks import checked_mapping
from basinscope.models.errors import InputError, unknown_name
from basinscope.models.model import Model
from basinscope.models.parameters import parameter_grid
from basinscope.models.precision import in_float64
from basinscope.models.quantities import Wanted
from basinscope.models.ranges import Range, numbers_and_ranges
from basinscope.sweeps.api.bars import Shown, counting
from basinscope.sweeps.api.drift import on_the_drift
from basinscope.sweeps.api.outputs import RULES, output_of, values_of
from basinscope.sweeps.api.sweep import sweep
from basinscope.sweeps.planning.sets import even_shares
from basinscope.sweeps.planning.starts import whole

SETS = 4096  # in each sample. With half as many, an index of Ishigami's function can be out by over 0.02
_STARTS = 8
_STARTS_FOR_A_SHARE = 64
_FEWEST_ROWS = 8
_CONSTANT = 1e-9  # of its size: an output that varies less does so by the solver's errors
_LONG_NAMES = {
    "first_order": "share of the variance that the parameter explains alone",
    "total_order": "share of the variance that it has a part in",
    "prcc": "partial rank correlation",
}


@on_the_drift
@in_float64
def sensitivity(
    model: Model,
    ranges: Mapping[str, Any],
    of: Wanted = None,
    params: Mapping[str, Any] | None = None,
    initial: Any = None,
    *,
    attractor: str = "average",
    sets: int = SETS,
    samples: int | None = None,
    seed: int = 0,
    progress: Shown = None,
    **options: Any,
) -> xr.Dataset:
    """Sobol indices and partial rank correlations of where a model ends up, with 95% intervals.

    It sweeps `sets` x (parameters + 2) parameter points. Unresolved starts are left out, and so, with a warning, are
    sets that then have no value. docs/quantities.md has the details.

    Args:
        model: The model.
        ranges: For each parameter `(low, high)` or `(low, high, "log")`.
        of: The output: a state, or a quantity as `observe` takes it, for its mean over time; "min of x" or "max of x";
            a basin's share, as "share of cycle" or "share of x > 1"; "extinction of y", or "extinction" of any
            population. By default the first state.
        params: Values for other parameters.
        initial, samples: The starts, as for `sweep`. By default 8 samples of the box, and 64 for a share.
        attractor: Which counts where there are several: their "average", weighted by the starts that reach each; the
            "likeliest"; or that with the "highest" or "lowest" value. One start in `initial` chooses its own.
        sets: The size of each sample, a power of two.
        seed: Chooses the sets and the starts.
        progress: True for a bar. A function is called with what is done and its total: of trajectories, and then of
            oscillations.
        options: Further arguments of `sweep`, such as `max_steps`, `workers` or `store`.

    Returns:
        `first_order`, `total_order` and `prcc` (parameter), each with `_low` and `_high`.
    """
    numbers, drawn = numbers_and_ranges("parameter", ranges)
    fixed = _fixed(model, {**checked_mapping("params", params), **numbers}, drawn)
    output = output_of(model, model.states[0] if of is None else of)
    _check(attractor, sets, options, is_a_share=output.is_a_share)
    if initial is None and samples is None:
        samples = _STARTS_FOR_A_SHARE if output.is_a_share else _STARTS

    shares = saltelli_design(even_shares(int(sets), 2 * len(drawn), seed=whole("seed", seed, 0)))
    design = np.stack([own.at(shares[..., i]) for i, own in enumerate(drawn.values())], axis=-1)
    # With one parameter, the mixed sample is B over again.
    points, point = np.unique(design.reshape(-1, len(drawn)), axis=0, return_inverse=True)
    table = pd.DataFrame(points, columns=list(drawn)).assign(**_changed_entries(model, fixed, drawn))
    with counting(progress, "trajectories") as count:
        ds = sweep(model, table, initial, samples=samples, seed=seed, progress=lambda at: count(*at[:2]), **options)
    with counting(progress, "oscillations") as count:
        outputs = values_of(output, model, ds, attractor, count)[point].reshape(design.shape[:2])

    unresolved = float((ds["fraction_unresolved"] + ds["fraction_failed"]).mean())
    variables = _indices(design, outputs, output.words, seed) | {
        "set_value": (("set", "parameter"), design[:2].reshape(-1, len(drawn))),
        "output": ("set", outputs[:2].ravel(), {"long_name": output.words}),
        "fraction_sets_used": np.isfinite(outputs).all(axis=0).mean(),
        "fraction_unresolved": unresolved,
        "fraction_diverged": float(ds["fraction_diverged"].mean()),
        "fraction_multistable": float((ds["n_attractors"] > 1).mean()),
    }
    attrs = {
        "model": ds.attrs["model"],
        "fixed_params": entries.plain(fixed),
        "of": output.words,
        "attractor": attractor,
        "ranges": {name: list(own) for name, own in drawn.items()},
        "sets": int(sets),
        "starts": ds["basin"].size // len(points),
        "seed": int(seed),
    }
    return xr.Dataset(variables, {"parameter": list(drawn)}, attrs)


def _fixed(model: Model, given: Mapping[str, Any], drawn: Mapping[str, Range]) -> dict[str, Any]:
    """The values of all parameters but those `drawn`."""
    if not drawn:
        raise InputError("No parameter has a range. Give each (low, high), as in {'a': (0, 1)}.")
    grid = parameter_grid(model, given)
    for name in grid.swept:
        raise InputError(f"The parameter {name!r} has several values in params. Fix it to one number.")
    for name in drawn.keys() & given.keys():
        raise InputError(f"The parameter {name!r} is given a range and is fixed in params. Remove it from params.")
    parameter_grid(model, {name: [own.low, own.high] for name, own in drawn.items()})
    return {name: value for name, value in grid.fixed.items() if name not in drawn}


def _changed_entries(model: Model, fixed: Mapping[str, Any], drawn: Mapping[str, Range]) -> dict[str, float]:
    defaults = entries.numbers(model.params)
    return {
        name: value for name, value in entries.numbers(fixed).items() if value != defaults[name] and name not in drawn
    }


def _check(attractor: Any, sets: Any, options: Mapping[str, Any], *, is_a_share: bool) -> None:
    if not isinstance(attractor, str) or attractor not in RULES:
        raise InputError(unknown_name("choice of attractor", str(attractor), RULES))
    if is_a_share and attractor != "average":
        raise InputError("A share counts the starts of every attractor. Leave out attractor.")
    if whole("sets", sets, _FEWEST_ROWS).bit_count() > 1:
        raise InputError(f"sets must be a power of two, such as {2 ** int(sets).bit_length()}, not {sets}.")
    known = ("store", "overwrite", "solver", "rtol", "atol", "max_steps", "device", "workers", "client")
    for name in options.keys() - set(known):
        raise InputError(unknown_name("argument", name, [*known, "of", "attractor", "sets", "samples", "seed"]))


def _indices(design: Design, outputs: Outputs, words: str, seed: int) -> dict[str, Any]:
    is_complete = np.isfinite(outputs).all(axis=0)
    known = outputs[:, is_complete]
    if not is_complete.all():
        _warn(
            f"The {words} has no value at {np.mean(~np.isfinite(outputs)):.2%} of the sets: their starts diverged or "
            f"are unresolved, or end on a family. The Sobol indices rest on the other {is_complete.mean():.1%} of the "
            "rows, and may be biased. Narrow the ranges, or raise max_steps."
        )
    found = [Estimated._make(np.full((3, design.shape[-1]), np.nan))] * len(_LONG_NAMES)
    if known.shape[1] >= _FEWEST_ROWS and np.ptp(known[:2]) > _CONSTANT * np.abs(known).max():
        found = [*sobol_indices(outputs, np.random.default_rng(seed)), partial_rank_correlations(design, outputs)]
    elif known.shape[1] >= _FEWEST_ROWS:
        _warn(f"The {words} is {known[0, 0]:g} at every set, so it has no indices. Widen the ranges.")
    variables = {}
    for (name, meaning), estimated in zip(_LONG_NAMES.items(), found):
        variables[name] = ("parameter", estimated.value, {"long_name": meaning})
        variables[f"{name}_low"] = ("parameter", estimated.low, {"long_name": "low end of the 95% interval"})
        variables[f"{name}_high"] = ("parameter", estimated.high, {"long_name": "high end of the 95% interval"})
    return variables


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=5)
