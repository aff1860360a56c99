"""How much room a sweep needs."""

from basinscope.models.errors import InputError
from basinscope.sweeps.layout import COLUMNS, HISTORY
from basinscope.sweeps.planning.plan import Plan
from basinscope.sweeps.store.files import Files, Memory

MOST_IN_MEMORY = 2**31
_ATTRACTORS = 2  # supposed at each point
_LABEL, _FILE = 0.5, 4096  # bytes on disk: a compressed label, and the least that a file takes
_RECORD = 400  # bytes for each state of an attractor, until the run ends


def store_bytes(plan: Plan) -> int:
    """Roughly, the most that the store takes on disk while it is written."""
    records = plan.grid.size * _ATTRACTORS * len(plan.model.states) * _RECORD
    files = len(plan.blocks) * (2 * len(plan.tiles) + len(COLUMNS) + 5) + 3 * len(COLUMNS)
    return int(_LABEL * plan.size + _table_bytes(plan) + records + _FILE * files)


def _table_bytes(plan: Plan) -> int:
    n = len(plan.model.states)
    initial = 0 if plan.starts.is_grid else 8 * n * plan.starts.size
    return initial + plan.grid.size * sum(
        8 * (_ATTRACTORS * n if len(c.dims) > 1 else _ATTRACTORS) for name, c in COLUMNS.items() if name != HISTORY
    )


def refuse_too_large(plan: Plan, files: Files, progress: float = 0.0) -> None:
    if isinstance(files, Memory) and (need := 4 * plan.size + store_bytes(plan)) > MOST_IN_MEMORY:
        raise InputError(
            f"This sweep needs about {in_words(need)} of memory, and the limit without a store is "
            f"{in_words(MOST_IN_MEMORY)}. Pass a store, such as store='sweep.zarr'."
        )
    if (need := int(store_bytes(plan) * (1 - progress))) > (free := files.free_bytes()):
        raise InputError(
            f"This sweep needs about {in_words(need)} at {files.name!r}, and only {in_words(free)} are free. "
            "Free some space, choose another disk, or sweep less."
        )


def in_words(size: float) -> str:
    """A number of bytes.

    Example:
        >>> in_words(2_345_678)
        '2.3 MB'
    """
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.{1 if size < 10 and unit != 'B' else 0}f} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"
