"""Judge basinscope's labels on published or generated systems against an independent solver. See docs/corpus.md."""

import argparse
import fnmatch
import sys
from pathlib import Path

from benchmarks.corpus import report
from benchmarks.corpus.from_dysts import dysts_systems
from benchmarks.corpus.generator import generated_systems
from benchmarks.corpus.systems import System, written_systems
from benchmarks.corpus.trial import Result, Trial
from benchmarks.corpus.workers import results_of

PUBLISHED_STARTS = 32
GENERATED_STARTS = 16  # further models find more faults than further starts do


def main() -> int:
    parser = _parser()
    options = parser.parse_args()
    if options.generated:
        systems = generated_systems(options.generated, options.model_seed or 0)
    elif options.model_seed is not None:
        parser.error("--model-seed needs --generated.")
    else:
        systems = written_systems() + dysts_systems()
    starts = options.starts or (GENERATED_STARTS if options.generated else PUBLISHED_STARTS)
    for pattern in options.names:
        if not any(_matches(system, pattern) for system in systems):
            parser.error(f"No system matches {pattern!r}. --list shows them.")
    chosen = [system for system in systems if any(_matches(system, pattern) for pattern in options.names or ["*"])]
    trials = [Trial(system, starts, options.seed, options.out) for system in chosen]
    if options.list or options.write:
        print(*(trial.write() if options.write else trial.system.name for trial in trials), sep="\n")
        return 0
    if options.reference:
        for result in results_of(Trial.run_reference, trials, options.jobs, options.limit):
            print(report.line(result), flush=True)
        return 0

    results, waiting = [], []
    for trial in trials:
        saved = trial.saved()
        if saved is None or options.again == "all" or (options.again == "failed" and _failed(saved)):
            waiting.append(trial)
        else:
            results.append(saved)
            print(report.line(saved), flush=True)
    for result in results_of(Trial.run, waiting, options.jobs, options.limit):
        results.append(result)
        print(report.line(result), flush=True)
    print(f"\n{report.counts(sorted(results, key=lambda result: result.name))}")
    return int(any(result.verdicts.get("wrong") or result.faults for result in results))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.corpus", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help="systems or patterns, such as Chua, 'Sprott*' or 'ecology/*'; all by default")
    add("--generated", type=_positive, metavar="COUNT", help="so many generated models, and no published system")
    add("--model-seed", type=int, metavar="N", help="chooses the generated models (0)")
    add("--starts", type=_positive, help=f"starts for each system ({PUBLISHED_STARTS}; generated, {GENERATED_STARTS})")
    add("--seed", type=int, default=0, help="chooses the starts (%(default)s)")
    add("--jobs", type=_positive, default=1, help="systems at a time (%(default)s)")
    add("--limit", type=_positive, default=300, help="seconds that basinscope has for a system (%(default)s)")
    add("--out", type=Path, default=Path("out/corpus"), help="the folder of references and results (%(default)s)")
    add("--again", choices=["all", "failed"], help="do not reuse these saved results; references are kept")
    add("--list", action="store_true", help="only name the systems")
    add("--write", action="store_true", help="only write each system's model file and starts")
    add("--reference", action="store_true", help="only run the reference")
    return parser


def _positive(text: str) -> int:
    if not text.isdigit() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _matches(system: System, pattern: str) -> bool:
    return any(fnmatch.fnmatchcase(name.lower(), pattern.lower()) for name in (system.name, system.name.split("/")[1]))


def _failed(result: Result) -> bool:
    return bool(result.faults or result.verdicts.get("wrong") or result.verdicts.get("unresolved"))


if __name__ == "__main__":
    sys.exit(main())
