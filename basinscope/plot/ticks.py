"""Ticks for logarithmic axes whose labels never run into each other."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import ticker

_PLAIN = (1e-3, 1e4)  # values in between are written out, and others as powers of ten
_DIGIT = 0.64  # the width of a digit, in font sizes
_STRIDES = (1, 2, 3, 5, 10, 20, 50, 100, 200)  # in decades


def space_out(axis: Any) -> None:
    """Give a logarithmic axis as many labels as fit. Any other axis is left alone."""
    if axis.get_scale() in ("log", "symlog"):
        axis.set_major_locator(_Spaced())
        axis.set_major_formatter(_TickFormatter())
        axis.set_minor_formatter(ticker.NullFormatter())


def _is_plain(values: Any) -> bool:
    return all(value == 0 or 0.99 * _PLAIN[0] <= value <= _PLAIN[1] for value in values)


class _TickFormatter(ticker.Formatter):
    def format_ticks(self, values: Any) -> list[str]:
        return [f"{value:g}" if _is_plain(values) else self(value) for value in values]

    def __call__(self, x: float, pos: int | None = None) -> str:
        digits, power = f"{x:e}".split("e")
        factor = "" if float(digits) == 1 else rf"{float(digits):g}{{\times}}"
        return rf"$\mathdefault{{{factor}10^{{{int(power)}}}}}$" if x else "0"


class _Spaced(ticker.LogLocator):
    """The densest of several sets of round values whose labels have room, at the size that the axis has when drawn."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        has_zero = low <= 0
        low = max(low, getattr(axis.get_transform(), "linthresh", 1e-300))
        for ticks in _round_values(low, max(high, low)):
            ticks = ticks[(low * (1 - 1e-9) <= ticks) & (ticks <= high * (1 + 1e-9))]
            if has_zero:
                ticks = np.array([0.0, *(tick for tick in ticks if self._fit(np.array([0.0, tick])))])
            if self._fit(ticks):
                break
        return ticks

    def nonsingular(self, vmin: float, vmax: float) -> tuple[float, float]:
        axis: Any = self.axis
        base = ticker.LogLocator if axis.get_scale() == "log" else ticker.Locator
        return base.nonsingular(self, vmin, vmax)

    def view_limits(self, vmin: float, vmax: float) -> tuple[float, float]:
        return self.nonsingular(vmin, vmax)

    def _fit(self, ticks: np.ndarray) -> bool:
        axis: Any = self.axis
        scale, across = axis.get_transform().transform, axis.axis_name == "x"
        length = axis.axes.bbox.size[0 if across else 1] * 72 / axis.axes.figure.dpi  # in points
        gaps = np.diff(scale(ticks)) * length / np.ptp(scale(np.array(axis.get_view_interval())))
        if _is_plain(ticks):
            characters = np.array([len(f"{tick:g}") for tick in ticks])
        else:
            characters = np.array([len(f"{float(f'{tick:e}'.split('e')[0]):g}") + 6 for tick in ticks])
        needed = _DIGIT * (characters[1:] + characters[:-1]) / 2 + 0.8 if across else 1.7
        return bool((gaps >= needed * axis.majorTicks[0].label1.get_size()).all())


def _round_values(low: float, high: float) -> Iterator[np.ndarray]:
    """Sets of ticks, from dense to sparse."""
    if high < 6 * low:  # so short a range may hold too few of the values below
        for count in (8, 5, 3, 2):
            yield np.asarray(ticker.MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(low, high))
    powers = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    if high < 1000 * low:
        for factors in ([1, 2, 5], [1, 3]):
            yield np.outer(10.0**powers, factors).ravel()
    for stride in _STRIDES:
        yield 10.0 ** powers[powers % stride == 0]
