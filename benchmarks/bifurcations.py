"""Time a one-parameter diagram of each of the five main models: python -m benchmarks.bifurcations.

Exits with an error if a diagram takes longer than the limit after compilation, or leaves a branch unfinished.
"""

import statistics
import sys
import time

import jax

import basinscope as bs

_LIMIT = 10.0  # seconds
_REPEATS = 3
_DIAGRAMS = [
    ("kleptoparasitism", "mu1", (0.01, 0.8)),
    ("kleptoparasitism", "mu2", (0.05, 0.4)),
    ("anti_predator", "A", (0.1, 3)),
    ("stage_structure", "eta", (0.1, 2)),
    ("allee_refuge", "theta", (0.01, 1)),
    ("holling_tanner", "beta", (1, 5)),
]


def main() -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    print("| model | parameter | branches | bifurcations | first call (s) | after compilation (s) |")
    print("|---" * 6 + "|")
    missed = []
    for name, parameter, (low, high) in _DIAGRAMS:
        model, times = bs.load_model(name), []
        jax.clear_caches()
        for _ in range(1 + _REPEATS):
            began = time.perf_counter()
            found = bs.bifurcations(model, parameter, (low, high))
            times.append(time.perf_counter() - began)
        warm = statistics.median(times[1:])
        print(
            f"| {name} | {parameter}, {low} to {high} | {found.sizes['branch_index']} | {found.sizes['bifurcation']} "
            f"| {times[0]:.2f} | {warm:.2f} |"
        )
        if warm > _LIMIT or not found.branch_finished.all():
            missed.append(f"{name} along {parameter}")
    if missed:
        sys.exit(f"Over {_LIMIT:g} s, or unfinished: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
