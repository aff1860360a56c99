"""Time one-parameter diagrams of equilibria and of cycles: python -m benchmarks.bifurcations.

Exits with an error if a diagram of equilibria takes longer than its limit after compilation, or if any leaves a
branch unfinished. JaxCont is timed on the same branch of cycles if it is installed.
"""

import functools
import importlib.util
import os
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import basinscope as bs

_LIMIT = 10.0  # seconds, for equilibria
_FOLDS = 0.14847133, 0.52018071  # of the cycles of the first diagram, by AUTO-07p
_MESH, _LONGEST, _STEPS = (40, 4), 3.0, 60  # for JaxCont: intervals and degree, and steps in each direction
_REPEATS = 3
_DIAGRAMS = [
    ("kleptoparasitism", "mu1", (0.01, 0.8)),
    ("kleptoparasitism", "mu2", (0.05, 0.4)),
    ("anti_predator", "A", (0.1, 3)),
    ("stage_structure", "eta", (0.1, 2)),
    ("allee_refuge", "theta", (0.01, 1)),
    ("holling_tanner", "beta", (1, 5)),
]


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    began, result = time.perf_counter(), call()
    return time.perf_counter() - began, result


def equilibria() -> list[str]:
    """Print the table of equilibria. Returns the diagrams that miss their limit."""
    print("| model | parameter | branches | bifurcations | first call (s) | after compilation (s) |")
    print("|---" * 6 + "|")
    missed = []
    for name, parameter, (low, high) in _DIAGRAMS:
        call = functools.partial(bs.bifurcations, bs.load_model(name), parameter, (low, high))
        (first, found), warm = timed(call), statistics.median(timed(call)[0] for _ in range(_REPEATS))
        print(
            f"| {name} | {parameter}, {low} to {high} | {found.sizes['branch_index']} | {found.sizes['bifurcation']} "
            f"| {first:.2f} | {warm:.2f} |"
        )
        if warm > _LIMIT or not found.branch_finished.all():
            missed.append(f"{name} along {parameter}")
    return missed


def cycles() -> list[str]:
    """Print the table of the first diagram's cycles. The two calls take turns, so that they meet the same noise."""
    name, parameter, limits = _DIAGRAMS[0]
    model = bs.load_model(name)
    calls = [functools.partial(follow, model, parameter, limits) for follow in (bs.bifurcations, bs.cycles)]
    first, found = timed(calls[1])
    steady, warm = np.median([[timed(call)[0] for call in calls] for _ in range(_REPEATS)], axis=0)
    print(f"\n| cycles of {name} | first call (s) | after compilation (s) | over `bifurcations` | error in the folds |")
    print("|---" * 5 + "|")
    rows = {"basinscope, from the model alone": (first, warm, found.bifurcation_value.values)}
    if importlib.util.find_spec("jaxcont"):
        call = _jaxcont(model, parameter, found.isel(point=(found.value == model.params[parameter]) & found.stable))
        (first, turns), again = timed(call), timed(call)[0]
        rows["JaxCont, from the stable cycle to both folds"] = first, again, turns
    for contender, (first, again, values) in rows.items():
        error = max(np.abs(values - fold).min() for fold in _FOLDS)
        print(f"| {contender} | {first:.2f} | {again:.2f} | {again / steady:.2f} | {error:.0e} |", flush=True)
    return [] if found.branch_finished.all() else [f"the cycles of {name}"]


def _jaxcont(model: bs.Model, parameter: str, cycle: Any) -> Callable[[], np.ndarray]:
    """A call that gives the least and the greatest value that JaxCont reaches. It is handed a cycle, in logarithms."""
    import jaxcont
    from jaxcont.core.collocation import Collocation
    from jaxcont.problems.periodic import periodic_orbit_problem

    def rates(u: jax.Array, value: jax.Array, _: Any) -> jax.Array:
        return jnp.asarray(model.field(0.0, jnp.exp(u), {**model.params, parameter: value})) / jnp.exp(u)

    start, times, orbit = model.params[parameter], cycle.orbit_time.values[0], np.log(cycle.orbit.values[0])
    problem = periodic_orbit_problem(rates, jnp.array(orbit), jnp.array(times), times[-1], start, Collocation(*_MESH))
    settings = jaxcont.ContinuationPar(ds=0.5, ds_max=_LONGEST, max_steps=_STEPS, newton_tol=1e-8)

    def both_ways() -> np.ndarray:
        results = [jaxcont.continuation(problem, p_span=(start, end), settings=settings) for end in _DIAGRAMS[0][2]]
        values = np.concatenate([result.branch.params for result in results])
        return np.array([values.min(), values.max()])

    return both_ways


def main() -> None:
    os.environ["BASINSCOPE_CACHE"] = "off"
    jax.config.update("jax_enable_compilation_cache", False)
    if missed := equilibria() + cycles():
        sys.exit(f"Too slow, or unfinished: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
