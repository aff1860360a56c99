"""What the user types, as the library's arguments."""

import math
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import basinscope as bs
from basinscope.models.errors import InputError

_MOST_POINTS = 10**7  # on one axis
FIGURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")


def given(**options: Any) -> dict[str, Any]:
    """The options that were typed, so that the library's own defaults hold for the others."""
    return {name: value for name, value in options.items() if value is not None}


def assignments(texts: Iterable[str] | None, read: Callable[[str], Any]) -> dict[str, Any]:
    """Each NAME=TEXT, with its text read."""
    found: dict[str, Any] = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise InputError(f"Cannot read {text!r}. Write a name, '=' and a value without spaces, such as r=0.5.")
        if "=" in value:
            raise InputError(f"Cannot read {text!r}. Repeat the option for each name, as in -p a=1 -p b=2.")
        if name in found:
            raise InputError(f"{name!r} is given twice. Give it once.")
        try:
            found[name] = read(value)
        except InputError as error:
            raise InputError(f"In {text!r}: {error}") from None
    return found


def number(text: str) -> float:
    try:
        value = float(text.replace("\u2212", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{text!r} is not one finite number. Write it like 0.25 or 1e-3.")
    return value


def interval(text: str) -> tuple[float, float]:
    if text.count(":") != 1:
        raise InputError("A range is written LOW:HIGH, such as 0:2.5.")
    low, high = map(number, text.split(":"))
    if low >= high:
        raise InputError(f"The range is empty: {low:g} must be below {high:g}.")
    return low, high


def named_texts(texts: Iterable[str] | None) -> dict[str, str]:
    """Each NAME=TEXT, in which the text may compare with '='. One without a name is its own."""
    found: dict[str, str] = {}
    for text in texts or ():
        match = re.fullmatch(r"([^=<>!]+)=(?!=)(.*)", text, re.DOTALL)
        name, value = (part.strip() for part in (match.groups() if match else (text, text)))
        if name in found:
            raise InputError(f"{name!r} is given twice. Give it once.")
        found[name] = value
    return found


def drawn(text: str) -> Any:
    """A number, or a range LOW:HIGH[:log] to draw from."""
    if ":" not in text:
        return number(text)
    ends, _, scale = text.rpartition(":") if text.endswith((":log", ":linear")) else (text, "", "linear")
    return *interval(ends), scale


def values_or_range(text: str) -> Any:
    is_range = text.removesuffix(":log").removesuffix(":linear").count(":") == 1
    return drawn(text) if is_range else values(text)


def values(text: str) -> Any:
    """A number, a list A,B,C or an axis FROM:TO:POINTS[:log]."""
    import numpy as np

    if ":" not in text:
        parts = text.split(",")
        if len(parts) == 2 and parts[0].lstrip("+-\u2212").isdigit() and parts[1].isdigit():
            raise InputError(
                f"That could be one number or two. Write {'.'.join(parts)} for one, or {parts[0]}.0,{parts[1]} for two."
            )
        return number(text) if len(parts) == 1 else np.array([number(part) for part in parts])
    parts = text.split(":")
    if len(parts) < 3 or parts[3:] not in ([], ["log"], ["linear"]):
        raise InputError("An axis is written FROM:TO:POINTS or FROM:TO:POINTS:log, such as 0:1:101.")
    first, last, points = map(number, parts[:3])
    if not points.is_integer() or not 2 <= points <= _MOST_POINTS:
        raise InputError(f"In FROM:TO:POINTS, the points are a whole number from 2 to {_MOST_POINTS:,}.")
    if parts[3:] != ["log"]:
        return np.linspace(first, last, int(points))
    if min(first, last) <= 0:
        raise InputError("A logarithmic axis needs ends above 0.")
    return np.geomspace(first, last, int(points))


def table_or_axes(
    file: Path | None, texts: list[str] | None, flags: str, before: Any = None, *, ranges: bool = False
) -> Any:
    """A CSV file, or the typed values on top of those that a sweep file gave `before`. Some may be `ranges`."""
    if not texts:
        return before if file is None else file
    if file is not None or not isinstance(before, dict | None):
        raise InputError(f"Give either {flags}, not both. Add a column to the list for a value that all rows share.")
    return (before or {}) | assignments(texts, values_or_range if ranges else values)


def check_output(path: Path | None, endings: tuple[str, ...]) -> None:
    """Refuse before any work a file that could not be written after it."""
    if path is None:
        return
    path = path.expanduser()
    if path.is_dir():
        raise InputError(f"{str(path)!r} is a folder. Name a file, such as 'out{endings[0]}'.")
    if path.suffix.lower() not in endings:
        raise InputError(f"Cannot tell what to write to {str(path)!r}. End its name in {' or '.join(endings[:3])}.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write in {str(folder)!r}. Choose another folder.")


def model_changes(
    box: list[str] | None = None,
    populations: str | None = None,
    angles: str | None = None,
    forcing_period: str | None = None,
    totals: bool | None = None,
    *,
    forcing_end: str | None = None,
    stratonovich: bool | None = None,
) -> dict[str, Any]:
    """The arguments of `load_model` that were typed."""
    lists = {key: text.replace(",", " ").split() for key, text in given(populations=populations, angles=angles).items()}
    return lists | given(
        forcing_period=forcing_period,
        forcing_end=forcing_end,
        stratonovich=stratonovich,
        box=assignments(box, interval) or None,
        totals=totals,
    )


def opened(store: str, select: list[str] | None = None, names: list[str] | None = None, merge: bool = False) -> Any:
    """A store's dataset, with the selected parameter axes held, and the attractors named."""
    from basinscope.slices import choose
    from basinscope.sweeps.layout import parameter_dims

    held = assignments(select, number)
    ds = bs.open(store)
    return named(choose(ds, parameter_dims(ds), held), names, merge)


def named(ds: Any, names: list[str] | None, merge: bool) -> Any:
    for text in names or ():
        if "=" not in text:
            raise InputError(f"Cannot read --name {text!r}. Write the name, '=' and the attractor, as in 'on=x > 1'.")
    return bs.name_attractors(ds, named_texts(names), merge=merge) if names or merge else ds


def swept_model(source: str, ds: Any, changes: dict[str, Any]) -> "bs.Model":
    """The model that made the sweep `ds`, with its box, populations, angles and totals unless others are typed."""
    from basinscope.sweeps.store.provenance import has_field_of

    stored = ds.attrs["model"]
    kept: dict[str, Any] = {key: stored[key] for key in ("populations", "angles")}
    kept |= {"totals": bool(stored.get("totals")), **changes}
    try:
        chosen = bs.load_model(source, **kept | {"box": stored["box"] | changes.get("box", {})})
    except InputError:  # Either the fault is the model's own, or it has other states than the store.
        chosen = bs.load_model(source, **changes)
    if stored["name"] != chosen.name or not has_field_of(chosen, stored):
        raise InputError(
            f"The store was swept with {stored['name']!r}, whose name, equations or forcing period differ from those "
            f"of {chosen.name!r}. Name the model that was swept, or sweep again."
        )
    return chosen
