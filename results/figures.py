"""A study's figures, as PNG files that are small enough to commit."""

import io
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import basinscope as bs
from results.spec import Case, Diagram
from results.study import Study


def draw(study: Study, cases: Sequence[Case], diagrams: Sequence[Diagram], folder: Path) -> None:
    for case in cases:
        runs = study.runs(case)
        portrait = bs.plot.phase_portrait(runs, equilibria=study.equilibria(case.params))
        late = runs["trajectory"].sel(time=slice(case.duration / 2, None))
        dwarfed = bool(runs["trajectory"].max() > 5 * late.max())  # by an early spike
        save(folder / f"{case.key}.png", 80, portrait, bs.plot.time_series(runs, log=dwarfed))
    for diagram in diagrams:
        branches, cycles = study.branches(diagram), study.cycles(diagram)
        save(folder / f"along-{diagram.parameter}.png", 100, bs.plot.bifurcation_diagram(branches, cycles=cycles))
        maxima = bs.peaks(study.model, study.along(diagram), diagram.state)
        save(
            folder / f"orbits-{diagram.parameter}.png", 110, bs.plot.orbit_diagram(maxima, branches=[branches, cycles])
        )
    save(folder / "basins.png", 120, bs.plot.basins(study.map))
    save(folder / "atlas.png", 140, bs.plot.atlas(study.atlas, curves=study.curves))


def save(path: Path, dpi: int, *figures: Figure) -> None:
    """Set the figures side by side, and keep 256 colours."""
    images = []
    for figure in figures:
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=dpi, bbox_inches="tight")
        images.append(Image.open(buffer))
    sheet = Image.new("RGB", (sum(image.width for image in images), max(image.height for image in images)), "white")
    left = 0
    for image in images:
        sheet.paste(image, (left, (sheet.height - image.height) // 2))
        left += image.width
    sheet.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(path, optimize=True)
