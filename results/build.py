"""Rebuild the studies' pages and figures: `python -m results.build [name ...]`."""

import argparse
import importlib
import shutil
import tempfile
import time
from pathlib import Path

import basinscope as bs
from results import figures
from results.discrete_predation import study as discrete_predation
from results.fluctuations import study as fluctuations
from results.gestation import study as gestation
from results.page import page
from results.rossler import study as rossler
from results.study import ROOT, Study

_WITHOUT_A_PAPER = {
    "rossler": rossler,
    "discrete_predation": discrete_predation,
    "gestation": gestation,
    "fluctuations": fluctuations,
}
NAMES = [*sorted(path.parent.name for path in ROOT.glob("*/paper.py")), *_WITHOUT_A_PAPER]


def build(name: str, side: int | None = None) -> None:
    """Replace a study's page and figures, once all the new ones are made."""
    own = _WITHOUT_A_PAPER.get(name)
    model = bs.load_model(ROOT.parent / own.MODEL if own else name)
    study, target = Study(name, model, ROOT.parent / "out" / "studies" / name, side), ROOT / name
    with tempfile.TemporaryDirectory() as draft:
        if own:
            own.write(study, Path(draft))
        else:
            paper = importlib.import_module(f"results.{name}.paper")
            Path(draft, "README.md").write_text(page(study, paper), "utf-8")
            figures.draw(study, paper.CASES, paper.DIAGRAMS, Path(draft))
        for old in target.glob("*.png"):
            old.unlink()
        for new in Path(draft).iterdir():
            shutil.copyfile(new, target / new.name)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m results.build", description="Rebuild the studies in results/.")
    parser.add_argument("names", nargs="*", metavar="name", help=f"{', '.join(NAMES)}; by default all")
    parser.add_argument("--side", type=int, metavar="N", help="the values on each axis of an atlas or a chart")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in NAMES]:
        parser.error(f"there is no study {unknown[0]!r}; choose from {', '.join(NAMES)}")
    if arguments.side is not None and arguments.side < 2:
        parser.error("--side must be 2 or more")
    for name in arguments.names or NAMES:
        began = time.perf_counter()
        build(name, arguments.side)
        print(f"Rebuilt results/{name} in {time.perf_counter() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
