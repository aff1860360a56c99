"""XPPAUT's `special` sums over a row of cells: which weight and which cell each of their terms takes."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from basinscope.models.errors import InputError
from basinscope.models.formats.xppaut.lines import foreign
from basinscope.models.text import Place, quoted

_ARGUMENTS = {
    "conv": ("ends", "cells", "reach", "weights", "root"),
    "fconv": ("ends", "cells", "reach", "weights", "root", "own", "function"),
    "fftcon": ("ends", "cells", "weights", "root"),
    "sparse": ("cells", "reach", "weights", "partners", "root"),
    "fsparse": ("cells", "reach", "weights", "partners", "root", "own", "function"),
    "mmult": ("reach", "cells", "weights", "root"),
    "fmmult": ("reach", "cells", "weights", "root", "own", "function"),
    "findext": ("which", "cells", "reach", "root"),
    "interp": ("which", "cells", "root"),
}
_FOREIGN = {"gill": "Noise (Gillespie's method)", "del": "A delay", "impo": "Compiled code (import)"}
_ENDS = {"e": "even", "p": "periodic", "0": "zero", "z": "zero"}


@dataclass(frozen=True)
class CellNetwork:
    place: Place
    kind: str
    cells: int
    root: str  # the first of the values that are summed
    reach: int = 0  # of a convolution, to each side; else the terms of one sum, or the stride of findext
    ends: str = ""
    weights: str = ""  # names of tables
    partners: str = ""
    own: str = ""  # with `function`, a term is function(root[partner], own[cell]) in place of root[partner]
    function: str = ""
    which: int = 0  # for findext: 1 for the largest, -1 for the smallest, 0 for both


def read_network(text: str, place: Place) -> CellNetwork:
    match = re.fullmatch(r"(\w+)\((.*)\)", re.sub(r"\s", "", text).casefold())
    for start, what in _FOREIGN.items():
        if match and match[1].startswith(start):
            raise foreign(what, place)
    kind = next((kind for kind in _ARGUMENTS if match and match[1].startswith(kind[:4])), None)
    if not match or not kind:
        raise InputError(f"Cannot read the special {quoted(text.strip())}. Use one of {', '.join(_ARGUMENTS)}.")
    usage = f"Write {kind}({', '.join(_ARGUMENTS[kind])})"
    if len(parts := match[2].split(",")) != len(_ARGUMENTS[kind]):
        raise InputError(f"{kind} is given {len(parts)} arguments. {usage}.")
    names = dict(zip(_ARGUMENTS[kind], parts))
    counts = {key: names.pop(key) for key in ("cells", "reach", "which") if key in names}
    for key, count in counts.items():
        if not re.fullmatch(r"-?[01]" if key == "which" else r"[1-9]\d{0,5}", count):
            raise InputError(f"{kind} cannot take {quoted(count)} here. {usage}, with a whole number for {key!r}.")
    if "ends" in names:
        names["ends"] = _ENDS.get(names["ends"][:1], "")
        if not names["ends"] or (kind, names["ends"]) == ("fftcon", "even"):
            raise InputError(f"{usage}, where the ends are {'even, ' * (kind != 'fftcon')}0 or periodic.")
    return CellNetwork(place, kind, **names, **{key: int(count) for key, count in counts.items()})  # type: ignore[arg-type]


def links(network: CellNetwork, cell: int, partner: Callable[[int], int]) -> Iterator[tuple[int, int]]:
    """For each term of a cell's sum: its entry among the weights, and how far from the root its value lies."""
    n, reach, kind = network.cells, network.reach, network.kind
    if kind.endswith("mmult"):
        yield from ((cell * reach + k, k) for k in range(reach))
    elif kind.endswith("sparse"):
        entries = range(cell * reach, (cell + 1) * reach)
        yield from ((entry, k) for entry in entries if (k := partner(entry)) >= 0)
    elif kind == "fftcon" and network.ends == "zero":
        yield from ((n + cell - k, k) for k in range(n))
    elif kind == "fftcon":  # on a ring of even length, XPPAUT's weights for one side lie one entry off centre
        half, gaps = n // 2, ((cell - k) % n for k in range(n))
        yield from ((half + gap if gap <= half else gap - half - 1, k) for k, gap in enumerate(gaps))
    else:
        for entry, k in enumerate(range(cell - reach, cell + reach + 1)):
            if network.ends == "periodic":
                yield entry, k % n
            elif network.ends == "even" and abs(k) < 2 * n:  # mirrored in the first and the last cell
                yield entry, abs(k) if abs(k) < n else abs(2 * n - 2 - abs(k))
            elif 0 <= k < n:
                yield entry, k
