"""Computed values as words and Markdown, and printed values as numbers."""

from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal

import numpy as np
import xarray as xr


def word(category: xr.DataArray) -> str:
    """The name of a category's value."""
    names = dict(zip(category.attrs["flag_values"], category.attrs["flag_meanings"].split()))
    return str(names[category.item()]).replace("_focus", "-focus").replace("non_", "non-").replace("_", " ")


def vector(values: Iterable[float], digits: int = 7) -> str:
    return "(" + ", ".join(f"{float(value) + 0.0:.{digits}g}" for value in values) + ")"


def spectrum(equilibrium: xr.Dataset) -> str:
    """An equilibrium's eigenvalues, with each complex pair once."""
    values = equilibrium["eigenvalues"].values
    return ", ".join(f"{v.real + 0.0:.6g}" + (f" ± {v.imag:.6g}i" if v.imag else "") for v in values if v.imag >= 0)


def settings(params: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.10g}" for name, value in params.items()) or "defaults"


def percent(share: float | xr.DataArray) -> str:
    return f"{100 * float(share):.3g}%" if not 0.9995 <= float(share) < 1 else "over 99.9%"


def attractor(one: xr.Dataset) -> str:
    """One attractor of a sweep."""
    kind = word(one["kind"])
    if kind in ("node", "spiral"):
        return f"{kind} {vector(one['state_mean'].values)}"
    gone = ", ".join(one["state"].values[~one["survives"].values])
    marks = {"cycle": f" of period {float(one['period']):.6g}", "chaos": f", exponent {float(one['lyapunov']):.2g}"}
    mark = marks.get(kind, " cycle" * (kind == "heteroclinic"))
    return kind + mark + (f" ({gone} extinct)" if gone else "")


def fate(ends: xr.Dataset, start: int = 0) -> str:
    """What becomes of one listed start."""
    label = ends["basin"].isel(start=start)
    if label >= 0:
        return attractor(ends.isel(attractor=label.item()))
    reasons = ends["reason"].values[ends["reason_count"].values > 0]
    return word(label) + (
        f" ({reasons[0].replace('_', ' ')})" if len(reasons) == 1 and word(label) != "diverged" else ""
    )


def attractors(point: xr.Dataset) -> list[xr.Dataset]:
    return [point.isel(attractor=slot) for slot in np.flatnonzero(point["kind"].values)]


def bifurcations(branches: xr.Dataset, kind: str) -> list[float]:
    """Where branches have a bifurcation of this kind that changes an attractor, in ascending order."""
    found = (branches.isel(bifurcation=i) for i in range(branches.sizes["bifurcation"]))
    chosen = (one for one in found if word(one["bifurcation_kind"]) == kind and one["changes_stability"])
    return sorted(one["bifurcation_value"].item() for one in chosen)


def lost(point: xr.Dataset) -> dict[str, float]:
    """The outcomes other than attractors that occur at one parameter point, with their shares of the starts."""
    names = ("diverged", "unresolved", "failed")
    return {name: share for name in names if (share := point[f"fraction_{name}"].item())}


def shares(point: xr.Dataset) -> str:
    """Every outcome at one parameter point, with its share of the starts."""
    parts = [(attractor(one), one["fraction"].item()) for one in attractors(point)]
    return "; ".join(f"{name}: {percent(share)}" for name, share in [*parts, *lost(point).items()])


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in [headings, ["---"] * len(headings), *rows])


def numbers(printed: str) -> list[complex]:
    """The values in printed text.

    Example:
        >>> numbers("3, -1 ± 2i")
        [(3+0j), (-1+2j), (-1-2j)]
    """
    return [value for value, _ in _read(printed)]


def agrees(printed: str, computed: Iterable[complex], *, ordered: bool = True) -> bool:
    """Whether each printed number is within one unit of its last digit of its own computed one, or within 1e-8."""
    left = [complex(value) for value in computed]
    for value, unit in _read(printed):
        gap = value - left.pop(0 if ordered else int(np.argmin([abs(value - other) for other in left])))
        if abs(gap.real) >= max(unit.real, 1e-8) or abs(gap.imag) >= max(unit.imag, 1e-8):
            return False
    return True


def _read(printed: str) -> list[tuple[complex, complex]]:
    """Each value, and the unit of its last digit. A whole number is exact."""
    found = []
    for entry in filter(None, printed.split(",")):
        parts = [Decimal(part) for part in entry.removesuffix("i").split("±")]
        value = complex(*map(float, parts))
        unit = complex(*(10.0 ** int(e) if (e := part.as_tuple().exponent) else 0.0 for part in parts))
        found += [(value, unit), (value.conjugate(), unit)][: len(parts)]
    return found
