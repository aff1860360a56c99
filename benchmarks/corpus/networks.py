"""Sweep other people's SBML files as a newcomer would, and judge the labels by libRoadRunner. See docs/corpus.md.

Each file gets a new process and an empty cache, so its time includes imports, loading and compilation.
"""

import argparse
import fnmatch
import json
import logging
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path

import numpy as np

from benchmarks.corpus import report
from benchmarks.corpus.fates import Fate, Label, describe
from benchmarks.corpus.judge import FATES, Judge
from benchmarks.corpus.trial import TIME_LIMIT, Result

STARTS = 16
MOST_CPU_SECONDS = 30
REFUSED = "refused"
_REFERENCE_SECONDS = 120  # for a file
_LEAST_SIDE = 1e-3  # of the box: a network's may span many decades more than its attractors do


def main() -> int:
    options = _parser().parse_args()
    if options.one:
        print(json.dumps(_labelled(options.path)))
        return 0
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(options.jobs) as pool:
        files = [path for path in files_of(options.path, Path(folder)) if _is_chosen(path, options.names)]
        if not files:
            _parser().error(f"{options.path} holds no .xml file with such a name.")
        results = []
        for result in pool.map(lambda path: _trial(path, options.limit), files):
            print(f"{result.name:<34}{result.error}" if result.starts == 0 else report.line(result), flush=True)
            results.append(result)
    swept = [result for result in results if result.starts]
    print(f"\n{_counts(swept, refused=len(results) - len(swept))}")
    return int(any(result.verdicts.get("wrong") or result.error for result in swept))


def files_of(path: Path, folder: Path) -> list[Path]:
    """The SBML files of a folder, or those of an archive, which are copied into `folder`."""
    if path.is_dir():
        return sorted(path.rglob("*.xml"))
    with tarfile.open(path) as archive:
        for member in archive:
            if member.isfile() and member.name.endswith(".xml"):
                (folder / Path(member.name).name).write_bytes(archive.extractfile(member).read())
    return sorted(folder.glob("*.xml"))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.corpus.networks", description=__doc__)
    parser.add_argument("path", type=Path, help="an archive or a folder of SBML files")
    parser.add_argument("names", nargs="*", help="patterns of file names, such as '*600'; all by default")
    parser.add_argument("--jobs", type=int, default=1, help="files at a time (%(default)s)")
    parser.add_argument("--limit", type=int, default=300, help="seconds that basinscope has for a file (%(default)s)")
    parser.add_argument("--one", action="store_true", help=argparse.SUPPRESS)
    return parser


def _is_chosen(path: Path, patterns: list[str]) -> bool:
    return any(fnmatch.fnmatch(path.stem, pattern) for pattern in patterns or ["*"])


def _labelled(path: Path) -> dict:
    """What the process of one file reports."""
    import basinscope as bs
    from benchmarks.corpus.labelling import labels_of

    logging.disable(logging.WARNING)
    try:
        model = bs.load_model(path)
        if model.forcing_end is not None:
            return {REFUSED: "its stimulus ends, and the judge begins each stretch at t = 0"}
        ds = bs.sweep(model, samples=STARTS)
    except bs.InputError as error:
        return {REFUSED: str(error).replace(str(path), path.name)}
    labels, _, reasons = labels_of(ds)
    return {
        "cpu_seconds": time.process_time(),
        "states": model.states,
        "width": [high - low for low, high in model.box.values()],
        "starts": ds["initial"].values.tolist(),
        "labels": [asdict(label) for label in labels],
        "reasons": reasons,
    }


def _trial(path: Path, limit: float) -> Result:
    began = time.perf_counter()
    command = [sys.executable, "-m", "benchmarks.corpus.networks", "--one", str(path)]
    unresolved = Result(name=path.stem, starts=STARTS, verdicts={"unresolved": STARTS})
    with tempfile.TemporaryDirectory() as cache:
        try:
            done = subprocess.run(
                command, env=os.environ | {"BASINSCOPE_CACHE": cache}, capture_output=True, text=True, timeout=limit
            )
        except subprocess.TimeoutExpired:
            unresolved.seconds = unresolved.cpu_seconds = limit
            unresolved.reasons = {TIME_LIMIT: STARTS}
            return unresolved
    if done.returncode:
        unresolved.error = done.stderr.strip().rpartition("\n")[2] or "the process died"
        unresolved.reasons = {unresolved.error: STARTS}
        return unresolved
    told = json.loads(done.stdout)
    if REFUSED in told:
        return Result(name=path.stem, starts=0, error=f"{REFUSED}: {told[REFUSED][:150]}")
    result = Result(
        name=path.stem,
        starts=STARTS,
        seconds=time.perf_counter() - began,
        cpu_seconds=told["cpu_seconds"],
        reasons=told["reasons"],
    )
    _judge(told, _fates(path, told), result)
    return result


def _fates(path: Path, told: dict) -> list[Fate]:
    """From a process of its own, since CVODE can creep without end. The starts that it leaves are unsettled."""
    command = [sys.executable, "-m", "benchmarks.corpus.runs_of_roadrunner", str(path)]
    try:
        done = subprocess.run(
            command, input=json.dumps(told).encode(), stdout=subprocess.PIPE, timeout=_REFERENCE_SECONDS, check=True
        )
        printed = done.stdout
    except subprocess.TimeoutExpired as expired:
        printed = expired.stdout or b""
    fates = [Fate(**json.loads(line)) for line in printed.splitlines()]
    return fates + [Fate("unsettled")] * (STARTS - len(fates))


def _judge(told: dict, fates: list[Fate], result: Result) -> None:
    width = np.array(told["width"])
    labels = [Label(**label) for label in told["labels"]]
    verdicts = Counter()
    for index, (label, fate) in enumerate(zip(labels, fates)):
        verdict, remark = _verdict(label, fate, width)
        verdicts[verdict] += 1
        if remark:
            result.remarks.append((index, verdict, remark))
    result.verdicts = dict(verdicts)
    result.kinds = dict(Counter(label.kind + f"#{label.slot}" * (label.slot >= 0) for label in labels).most_common())


def _verdict(label: Label, fate: Fate, width: np.ndarray) -> tuple[str, str]:
    seen = f"the reference saw {describe(fate)}"
    if label.kind == fate.kind == "failed":  # the equations are not defined along this orbit
        return "right", ""
    if label.kind not in FATES:
        return "unresolved", seen
    if fate.kind in ("unsettled", "failed"):
        return "unjudged", f"{describe(label)}; {seen}"
    if label.kind not in ("diverged", "equilibrium_line"):
        width = np.clip(10 * np.maximum(np.abs(label.low), np.abs(label.high)), _LEAST_SIDE * width, None)
    objection = Judge(width, angles=np.zeros(len(width), bool)).objection(label, fate)
    return ("wrong", f"{objection}: {describe(label)}; {seen}") if objection else ("right", "")


def _counts(results: list[Result], *, refused: int) -> str:
    """A Markdown table."""
    total = sum((Counter(result.verdicts) for result in results), Counter())
    slow = [result for result in results if result.cpu_seconds > MOST_CPU_SECONDS]
    unsure = [result for result in results if result.verdicts.get("unresolved", 0) > report.MOST_UNRESOLVED * STARTS]
    met = [result for result in results if result not in slow and result not in unsure]
    rows = [
        ("files refused", refused, ""),
        ("files swept", len(results), ""),
        *((f"starts {verdict}", total[verdict], "") for verdict in ("right", "wrong", "unjudged", "unresolved")),
        (
            f"files over {MOST_CPU_SECONDS} CPU s",
            len(slow),
            ", ".join(f"{r.name} ({r.cpu_seconds:.0f} s)" for r in slow),
        ),
        (f"files with over {report.MOST_UNRESOLVED:.0%} unresolved", len(unsure), ", ".join(r.name for r in unsure)),
        ("files within both", f"{len(met) / max(len(results), 1):.0%}", ""),
        ("median CPU time", f"{np.median([result.cpu_seconds for result in results] or [0]):.0f} s", ""),
    ]
    return "\n".join(["| what | count | where |", "|---|---|---|", *(f"| {a} | {b} | {c} |" for a, b, c in rows)])


if __name__ == "__main__":
    sys.exit(main())
