"""What every figure shares: making it without a display, its text and legend, and saving it."""

import io
import os
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation

from basinscope.models.errors import InputError
from basinscope.output import replacing
from basinscope.plot.ticks import space_out
from basinscope.words import greek

Target = str | os.PathLike[str] | None
Entry = tuple[Artist, str]  # a line of a legend

INK = "#111111"
_DPI, _VECTOR_DPI = 200, 600  # the second is for the cells and dots, which are an image in a vector file too
_VECTOR = (".pdf", ".svg", ".svgz", ".eps", ".ps")
LEGEND_ENTRIES = 32
_LINE_LENGTHS = (96, 84, 74, 66, 58, 52, 46, 40, 34, 28, 22)  # in characters
_IN_A_TAG = 3  # names. Of more, the first stands for all
_SIDES = np.array([(1, 1), (-1, 1), (1, -1), (-1, -1), (0, 1), (0, -1), (1, 0), (-1, 0)])


class Sheet(Figure):
    """A figure that pyplot does not hold on to, and that a notebook can still show."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


class Canvas:
    """The axes of one plot: the caller's `ax`, or `rows` new ones above each other on a figure of their own."""

    def __init__(
        self, ax: Any, path: Target, *, width: float = 5.2, height: float = 4.2, rows: int = 1, solid: bool = False
    ) -> None:
        check_target(path)
        self.path, self.own = path, ax is None
        self.entries: list[Entry] = []
        self.tags: list[Any] = []
        self.legend_below = False  # where a colour bar takes its place at the side
        if self.own:
            self.figure: Figure = Sheet(figsize=(width, height), layout="constrained")
            FigureCanvasAgg(self.figure)
            kind = {"projection": "3d"} if solid else {}
            with matplotlib.rc_context({"grid.color": "#DDDDDD"}):  # 3-D axes read it only when they are made
                self.axes = list(self.figure.subplots(rows, squeeze=False, sharex=True, subplot_kw=kind)[:, 0])
        elif not hasattr(ax, "set_xlabel"):
            raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
        elif rows > 1:
            raise InputError(f"ax is one panel, and this figure needs {rows}. Name one state for each ax.")
        else:
            self.figure, self.axes = ax.figure.figure, [ax]
        self.ax = self.axes[0]

    def finish(self, title: str, notes: Sequence[str] = (), heading: str | None = None) -> Figure:
        """Add the title, the notes beneath it and the legend under its `heading`; then save, if asked to."""
        for ax in self.axes:
            for text in (getattr(ax, f"{which}axis").label for which in "xyz" if hasattr(ax, f"{which}axis")):
                text.set_text(greek(text.get_text()))
        for axis in (axis for ax in self.axes for axis in (ax.xaxis, ax.yaxis)):
            space_out(axis)
        if self.entries:
            self._legend(heading)
        self._head(title, greek("; ".join(notes).replace(" = ", "\xa0=\xa0")))
        if self.tags:
            self._spread_tags()
        if self.path is not None:
            ending = Path(self.path).suffix.lower()
            # Many journals refuse the Type 3 fonts that matplotlib embeds by default.
            with (
                replacing(self.path, (ending,)) as draft,
                matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}),
            ):
                self.figure.savefig(draft, dpi=_VECTOR_DPI if ending in _VECTOR else _DPI, bbox_inches="tight")
        return self.figure

    def _head(self, title: str, note: str) -> None:
        """Neither is wider than the axes, so neither runs into the legend beside them."""
        if self.own and (engine := self.figure.get_layout_engine()) is not None:
            engine.execute(self.figure)
        place = {"xycoords": "axes fraction", "xytext": (0, 4), "textcoords": "offset points"}
        below = self.ax.annotate("", (0, 1), fontsize=8.5, color="#444444", va="bottom", **place)
        lines = self._wrap(below, note, lines=4)
        self._wrap(self.ax.set_title("", loc="left", fontsize=11, pad=6 + 11 * lines), title, lines=3)

    def _wrap(self, artist: Text, text: str, *, lines: int) -> int:
        """Give it the text in as few lines as fit, and return their number."""
        for width in _LINE_LENGTHS:
            artist.set_text(plain(text, width, lines=lines))
            if not text or artist.get_window_extent().width <= self.ax.bbox.width:
                break
        return len(artist.get_text().splitlines())

    def _spread_tags(self) -> None:
        """Put each tag on the first side of its point that is within the axes and clear of other points and tags.

        Points that coincide share one tag.
        """
        self.figure.draw_without_rendering()
        unit = self.figure.dpi / 72
        groups: list[tuple[Any, np.ndarray]] = []
        for tag in self.tags:
            anchor = tag.axes.transData.transform(tag.xy) / unit
            if twin := next((other for other, place in groups if np.hypot(*(place - anchor)) < 3), None):
                names = [*twin.get_text().split(", "), tag.get_text()]
                twin.set_text(", ".join(names if len(names) <= _IN_A_TAG and "..." not in names else [names[0], "..."]))
                tag.remove()
            else:
                groups.append((tag, anchor))
        taken = [(anchor, np.array([3.5, 3.5])) for _, anchor in groups]
        for tag, anchor in groups:
            half, frame = np.array([2.6 * len(tag.get_text()), 4.2]), tag.axes.bbox
            offsets = np.concatenate([_SIDES * (half + gap) for gap in (3.6, 11)])
            places = anchor + offsets
            outside = ((places - half < frame.p0 / unit) | (places + half > frame.p1 / unit)).any(axis=1)
            overlaps = sum((np.abs(places - centre) < half + size).all(axis=1) * 1 for centre, size in taken)
            best = int(np.argmin(2 * outside + overlaps))
            tag.set_position(tuple(offsets[best]))
            taken.append((places[best], half))

    def _legend(self, heading: str | None) -> None:
        handles, labels = zip(*self.entries)
        place: dict[str, Any] = {"loc": "upper left", "borderaxespad": 0}
        if len(self.axes) > 1:
            place = {"loc": "outside right upper"}
        elif self.legend_below:
            lowered = self.ax.transAxes + ScaledTranslation(0, -0.55, self.figure.dpi_scale_trans)
            place |= {"bbox_to_anchor": (0, 0), "bbox_transform": lowered, "ncols": 2}
        else:
            place["bbox_to_anchor"] = (1.16 if self.ax.name == "3d" else 1.02, 1)
        legend = (self.figure if len(self.axes) > 1 else self.ax).legend(
            handles,
            [plain(greek(label), 42, lines=4) for label in labels],
            title=heading,
            frameon=False,
            fontsize=8.5,
            title_fontsize=9,
            alignment="left",
            labelspacing=0.6,
            **place,
        )
        if self.own:  # The figure grows, so that a long legend does not squeeze the axes.
            width, height = np.asarray(legend.get_window_extent().size) / self.figure.dpi
            across, up = self.figure.get_size_inches()
            grown = (across, up + height) if self.legend_below else (across + width, max(up, height + 1.3))
            self.figure.set_size_inches(*grown)


def check_target(path: Target) -> None:
    """Refuse a path that no figure can be saved under."""
    if path is None:
        return
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, such as 'figure.png', not be {type(path).__name__}.")
    formats = sorted(set(FigureCanvasBase.get_supported_filetypes()) - {"pgf", "raw", "rgba"})
    if Path(path).suffix[1:].lower() not in formats:
        raise InputError(
            f"Cannot tell the figure's format from {str(path)!r}. End it in one of: .{', .'.join(formats)}."
        )
    if Path(path).is_dir():
        raise InputError(f"{str(path)!r} is a folder. Name a file for the figure.")


def plain(text: object, width: int = 60, lines: int = 1) -> str:
    """Text wrapped to `width`, which matplotlib shows as it is: never as mathematics, and never hidden."""
    printable = "".join(c if c.isprintable() or c in "\n\xa0" else " " for c in str(text))
    wrapped = [line for part in printable.split("\n") for line in textwrap.wrap(part, width, break_on_hyphens=False)]
    shown = "\n".join(wrapped[:lines]) + (" ..." if len(wrapped) > lines else "")
    return (" " if shown.startswith("_") else "") + shown.replace("$", r"\$")
