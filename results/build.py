"""Rebuild the studies' pages and figures: `python -m results.build [name ...]`."""

import argparse
import importlib
import shutil
import tempfile
import time
from pathlib import Path

from results import figures
from results.page import page
from results.study import ROOT, Study

NAMES = sorted(path.parent.name for path in ROOT.glob("*/paper.py"))


def build(name: str) -> None:
    """Replace a study's page and figures, once all the new ones are made."""
    paper = importlib.import_module(f"results.{name}.paper")
    study = Study(name, ROOT.parent / "out" / "studies" / name)
    with tempfile.TemporaryDirectory() as draft:
        Path(draft, "README.md").write_text(page(study, paper), "utf-8")
        figures.draw(study, paper.CASES, paper.DIAGRAMS, Path(draft))
        for old in (ROOT / name).glob("*.png"):
            old.unlink()
        for new in Path(draft).iterdir():
            shutil.copyfile(new, ROOT / name / new.name)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m results.build", description="Rebuild the studies in results/.")
    parser.add_argument("names", nargs="*", metavar="name", help=f"{', '.join(NAMES)}; by default all")
    names = parser.parse_args().names or NAMES
    if unknown := [name for name in names if name not in NAMES]:
        parser.error(f"there is no study {unknown[0]!r}; choose from {', '.join(NAMES)}")
    for name in names:
        print(f"results/{name}", end=" ", flush=True)
        began = time.perf_counter()
        build(name)
        print(f"rebuilt in {time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    main()
