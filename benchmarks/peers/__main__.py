"""Time basinscope, its last release and its peers side by side, and write the table."""

import argparse
import contextlib
import importlib.util
import platform
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path

from benchmarks.peers.processes import CORES, Processes
from benchmarks.peers.rows import COARSE, Cells, Rows
from benchmarks.peers.table import Table
from benchmarks.peers.workloads import FORCED, MAP, ROOT, SMALL, Workload, atlas, chaos, species

_GROUPS = ("map", "atlas", "forced", "chaos", "species", "small", "scaling")
_SPECIES = (8, 9, 20, 50, 100)
_COMPARED = (20, 50, 100)
_BRIEF = ("map", "forced", "20 species", "small script")  # the workloads that a spell of noise could spoil
_RELEASE = "last release"
_Job = tuple[str, str, Callable[[], Cells]]  # workload, contender, and what measures its row


def chosen_workloads(options: argparse.Namespace) -> dict[str, list[Workload]]:
    groups = {
        "map": [MAP],
        "atlas": [atlas(64, 64)],
        "forced": [FORCED],
        "chaos": [chaos(64)],
        "species": [species(n) for n in options.species],
        "small": [SMALL],
        "scaling": [atlas(32, 32, 16, "atlas, scaled"), atlas(80, 128, 16, "atlas, scaled")],
    }
    return {
        name: [w.thinned(options.thin) if options.thin > 1 else w for w in group] if name in options.workloads else []
        for name, group in groups.items()
    }


def jobs(rows: Rows, groups: dict[str, list[Workload]], for_scale: bool) -> list[_Job]:
    """The rows in the order of their importance, so that a deadline cuts the least important."""
    plain, listed = groups["map"] + groups["atlas"] + groups["forced"], []

    def add(workloads: list[Workload], contender: str, measure: Callable[..., Cells], *arguments: object) -> None:
        listed.extend((w.name, contender, partial(measure, w, *arguments)) for w in workloads)

    for workload in plain:
        add([workload], "basinscope", rows.ours)
        add([workload], "heyoka", rows.peer, "heyoka")
        add([workload], _RELEASE, rows.release)
        add([workload], "basinscope, one core", rows.one_core)
    for workload in groups["species"]:
        add([workload], "basinscope", rows.ours)
        if len(workload.width) in _COMPARED:
            add([workload], _RELEASE, rows.release)
            add([workload], "basinscope, one core", rows.one_core)
    for workload in groups["small"]:
        for run, word in enumerate(("first", "second")):
            listed.append((workload.name, f"basinscope, {word} run", partial(rows.script, False, run)))
            listed.append((workload.name, f"{_RELEASE}, {word} run", partial(rows.script, True, run)))
        listed.append((workload.name, "heyoka", rows.heyoka_script))
    add(groups["chaos"], "basinscope", rows.ours)
    add(groups["chaos"], _RELEASE, rows.release, COARSE)
    add(groups["chaos"], "heyoka, largest exponent only", rows.exponent)
    add(groups["map"] + groups["atlas"], "heyoka with hints", rows.peer, "heyoka", True)
    add(plain, "plain vmap", rows.peer, "vmap")
    for workload in groups["scaling"]:
        add([workload], "basinscope", partial(rows.scaled, groups["scaling"][0]))
    add(groups["chaos"], "basinscope, one core", rows.one_core, COARSE)
    if for_scale:
        add(plain if importlib.util.find_spec("pybasin") else [], "pyBasin", rows.peer, "pybasin")
        add(plain, "SciPy", rows.peer, "scipy")
    return listed


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=_GROUPS, default=_GROUPS)
    parser.add_argument("--species", nargs="+", type=int, default=_SPECIES, help="the sizes of competition")
    parser.add_argument("--only", nargs="+", metavar="CONTENDER", help="as the table names them")
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu", help="for basinscope; peers use the CPU")
    parser.add_argument("--minutes", type=float, default=90, help="after which the remaining rows are left out")
    parser.add_argument("--rounds", type=int, default=3, help="in which the brief workloads' contenders take turns")
    parser.add_argument("--thin", type=int, default=1, help="keep every so many values of each axis, for a trial")
    parser.add_argument("--for-scale", action="store_true", help="add SciPy and pyBasin to the first three workloads")
    parser.add_argument("--calibrate", action="store_true", help="search for each peer's setting again (minutes)")
    parser.add_argument("--release", type=Path, default=Path(sys.prefix, "release"), help=f"where the {_RELEASE} is")
    parser.add_argument("--out", type=Path, default=ROOT / "out" / "benchmarks" / "table.md")
    return parser.parse_args()


def main() -> int:
    options, began, failed = parse(), time.monotonic(), False
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "diffrax", "heyoka", "scipy"))
    heading = f"Python {platform.python_version()}, {versions}; {len(CORES)} cores; basinscope on the {options.device}."
    groups = chosen_workloads(options)
    table = Table(options.out, heading, [workload.name for group in groups.values() for workload in group])
    with tempfile.TemporaryDirectory() as folder:
        processes = Processes(Path(folder), began + 60 * options.minutes, 60 * options.minutes / 10)
        rows = Rows(processes, options.release.resolve(), options.device, options.calibrate)
        listed = [job for job in jobs(rows, groups, options.for_scale) if not options.only or job[1] in options.only]
        # The atlas shares the map's model, and so its compiled code.
        models = groups["chaos"] + (groups["map"] or groups["atlas"]) + groups["forced"] + groups["species"]
        released = {name for name, contender, _ in listed if contender == _RELEASE}
        rows.warm_up([("release", w) for w in models if w.name in released] + [("basinscope", w) for w in models])
        for _ in range(options.rounds - 1):
            for workload, contender, measure in listed:
                if workload in _BRIEF and contender not in ("plain vmap", "heyoka with hints", "SciPy", "pyBasin"):
                    with contextlib.suppress(Exception):  # a failure shows again in its row
                        measure()
            rows.next_round()
        for workload, contender, measure in listed:
            print(f"[{time.monotonic() - began:.0f} s]", end=" ", file=sys.stderr, flush=True)
            try:
                table.add(workload, contender, **measure())
            except (TimeoutError, subprocess.TimeoutExpired):
                table.add(workload, contender, "not run: out of time")
            except Exception:
                traceback.print_exc()
                table.add(workload, contender, "failed")
                failed = True
    print(f"\n{table}\nWritten to {options.out} in {time.monotonic() - began:.0f} s.")
    return int(failed)


sys.exit(main())
