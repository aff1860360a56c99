"""Check the SBML reader against the semantic cases of the SBML Test Suite.

    python benchmarks/sbml_suite.py ARCHIVE [CASE ...]

ARCHIVE is a tar or zip file, or a folder, with a folder for each case: its model, settings and results, named either
`model.xml`, `settings.txt` and `results.csv` or as in the suite's releases. Each model is loaded as a user would load
it. Its field is integrated by SciPy, or if it has events by `simulate`. A case agrees if every value is within the
case's own tolerances. The exit code is 1 if a case is misread, or if fewer than 97% agree.
"""

import argparse
import collections
import logging
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import basinscope as bs
from basinscope.models.formats.inference import as_numpy, rates_at
from basinscope.models.formats.sbml.equations import RateEquations
from basinscope.models.formats.sbml.network import read_network
from basinscope.models.program import Program

WANTED_SHARE = 0.97


def read_settings(path: Path) -> dict[str, list[str]]:
    lines = (line.partition(":") for line in path.read_text().splitlines())
    return {key.strip(): values.replace(",", " ").split() for key, _, values in lines}


def reported(path: Path, settings: dict[str, list[str]]) -> Program:
    """The variables that a case reports, from the states: each species as an amount or a concentration, as asked."""
    equations, values = RateEquations(read_network(str(path))), []
    for name in settings["variables"]:
        value, symbol = equations.value(name), equations.symbols[name]
        if symbol.kind == "species" and symbol.is_concentration != (name in settings["concentration"]):
            value = equations.apply(
                "*" if symbol.is_concentration else "/", [value, equations.value(symbol.compartment)]
            )
        values.append(value)
    return equations.finish(values)


def error_in_tolerances(folder: Path) -> float:
    """The case's largest error, as a multiple of what it allows."""
    path = max(folder.glob("model.xml"), default=None) or max(folder.glob("*-sbml-l?v?.xml"))
    model = bs.load_model(path)
    settings = read_settings(next(folder.glob("*settings.txt")))
    table = np.loadtxt(next(folder.glob("*results.csv")), delimiter=",", skiprows=1, ndmin=2)
    times, expected = table[:, 0], table[:, 1:].T
    absolute, relative = float(settings["absolute"][0]), float(settings["relative"][0])
    params = as_numpy(model.params)
    states = simulated(model, times) if model._resets else by_scipy(model, times, absolute)
    if states is None:
        return np.inf
    found = rates_at(reported(path, settings), times, states, params)
    with np.errstate(invalid="ignore"):
        same = (found == expected) | (np.isnan(found) & np.isnan(expected))
        errors = np.abs(found - expected) / (absolute + relative * np.abs(expected))
    return float(np.where(same, 0, np.nan_to_num(errors, nan=np.inf)).max())


def simulated(model: bs.Model, times: np.ndarray) -> np.ndarray:
    return bs.simulate(model, duration=times)["trajectory"].values[0].T


def by_scipy(model: bs.Model, times: np.ndarray, absolute: float) -> np.ndarray | None:
    params = as_numpy(model.params)
    orbit = solve_ivp(
        lambda t, y: rates_at(model.field, np.float64(t), y, params),
        (0, times[-1]),
        [model.start[state] for state in model.states],
        method="LSODA",
        t_eval=times,
        rtol=1e-10,
        atol=min(1e-6 * absolute, 1e-12),
        max_step=times[-1] / len(times),  # so that no short pulse is stepped over
    )
    return orbit.y if orbit.success else None


def check(root: Path, chosen: list[str]) -> collections.Counter[str]:
    counts = collections.Counter(dict.fromkeys(("agree", "refused", "misread"), 0))
    for folder in sorted(path.parent for path in root.rglob("*settings.txt")):
        if chosen and folder.name not in chosen:
            continue
        try:
            error = error_in_tolerances(folder)
        except bs.InputError as refusal:
            counts["refused"] += 1
            print(f"{folder.name} refused: {str(refusal).removeprefix(f'{folder}/')}", flush=True)
            continue
        counts["agree" if error <= 1 else "misread"] += 1
        if error > 1:
            print(f"{folder.name} MISREAD: off by {error:.3g} times its tolerance", flush=True)
    return counts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("archive", type=Path)
    parser.add_argument("cases", nargs="*", help="the folders to check, such as 00001; all by default")
    arguments = parser.parse_args()
    if not arguments.archive.exists():
        parser.error(f"there is no {arguments.archive}")
    logging.getLogger("basinscope").setLevel(logging.ERROR)  # every case would state its derived box
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.archive.is_file():
            options = {} if arguments.archive.suffix == ".zip" else {"filter": "data"}
            shutil.unpack_archive(arguments.archive, scratch, **options)
        counts = check(Path(scratch) if arguments.archive.is_file() else arguments.archive, arguments.cases)
    if not counts.total():
        parser.error(f"no case was found in {arguments.archive}")
    share = counts["agree"] / counts.total()
    print(
        f"{counts.total()} cases: " + ", ".join(f"{n} {word}" for word, n in counts.items()) + f" ({share:.1%} agree)"
    )
    return int(counts["misread"] > 0 or share < WANTED_SHARE)


if __name__ == "__main__":
    sys.exit(main())
