"""The command of a corpus that is a folder of model files and a function that judges one."""

import argparse
import collections
import functools
import multiprocessing
from collections.abc import Callable
from pathlib import Path


def listed(verdicts: collections.Counter) -> str:
    return ", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common())


def main(package: str, models: Path, judged: Callable) -> int:
    parser = argparse.ArgumentParser(prog=f"python -m {package}")
    parser.add_argument("names", nargs="*", help="all by default")
    parser.add_argument("--starts", type=int, default=16, help="for each system (%(default)s)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1, help="systems at a time")
    options = parser.parse_args()
    paths = {path.stem: path for path in sorted(models.glob("*.toml"))}
    for name in set(options.names) - paths.keys():
        parser.error(f"there is no system {name!r}; choose from {', '.join(paths)}")
    jobs = [paths[name] for name in options.names or paths]
    total = collections.Counter()
    with multiprocessing.get_context("spawn").Pool(options.jobs) as pool:
        for line, verdicts in pool.imap_unordered(
            functools.partial(judged, count=options.starts, seed=options.seed), jobs
        ):
            print(line, flush=True)
            total += verdicts
    print(f"\n{len(jobs)} systems: {listed(total)}")
    return int(total["wrong"] > 0)
