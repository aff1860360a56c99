"""Reading a sweep's dataset: checking that it is whole, and taking a large array a piece at a time."""

import itertools
from collections.abc import Iterator, Sequence

import xarray as xr

from basinscope.models.errors import InputError
from basinscope.sweeps.layout import model_info
from basinscope.sweeps.store.joins import refuse_joined

CELLS = 2**21


def require(ds: xr.Dataset, *names: str) -> None:
    """Refuse anything but a sweep's dataset that still has these variables, its attractors and its states."""
    model_info(ds)
    if lost := [name for name in names if name not in ds.variables]:
        raise InputError(f"This dataset has no {lost[0]!r}. Pass what sweep or open gave, with all its variables.")
    if lost := [dim for dim in ("attractor", "state") if dim not in ds.dims]:
        raise InputError(f"This dataset has lost its dimension {lost[0]!r}. Select only along parameters and starts.")
    if lost := [str(dim) for dim, length in ds.sizes.items() if not length]:
        raise InputError(f"This dataset is empty along {lost[0]!r}. Select at least one value.")
    refuse_joined(ds)


def tiles(shape: Sequence[int], grain: Sequence[int] | None = None, weight: int = 1) -> Iterator[tuple[slice, ...]]:
    """Slices that cover `shape` in row-major order, each holding about `CELLS` values if a cell holds `weight`.

    Along each axis, tiles begin at multiples of `grain`.

    Example:
        >>> list(tiles((3, 2), weight=CELLS // 4))
        [(slice(0, 2, None), slice(0, 2, None)), (slice(2, 3, None), slice(0, 2, None))]
    """
    sides = list(grain or [1] * len(shape))
    room = CELLS // weight
    for side in sides:
        room //= side
    for axis in reversed(range(len(shape))):
        grains = max(1, min(room, -(-shape[axis] // sides[axis])))
        sides[axis] *= grains
        room //= grains
    cuts = ([slice(i, min(i + side, length)) for i in range(0, length, side)] for length, side in zip(shape, sides))
    return itertools.product(*cuts)
