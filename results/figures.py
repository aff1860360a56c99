"""A study's figures, as PNG files that are small enough to commit."""

import io
from collections.abc import Sequence
from pathlib import Path

import matplotlib.pyplot as plt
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
        _save(folder / f"{case.key}.png", 80, portrait, bs.plot.time_series(runs, log=dwarfed))
    for diagram in diagrams:
        figure = bs.plot.bifurcation_diagram(study.branches(diagram), sweep=study.along(diagram))
        _save(folder / f"along-{diagram.parameter}.png", 100, figure)
    _save(folder / "basins.png", 120, bs.plot.basins(study.map))
    _save(folder / "atlas.png", 140, bs.plot.atlas(study.atlas, curves=study.curves))


def _save(path: Path, dpi: int, *figures: Figure) -> None:
    """Set the figures side by side, and keep 256 colours."""
    images = []
    for figure in figures:
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=dpi, bbox_inches="tight")
        plt.close(figure)
        images.append(Image.open(buffer))
    sheet = Image.new("RGB", (sum(image.width for image in images), max(image.height for image in images)), "white")
    left = 0
    for image in images:
        sheet.paste(image, (left, (sheet.height - image.height) // 2))
        left += image.width
    sheet.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(path, optimize=True)
