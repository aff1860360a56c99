"""The tasks that write the sweep's numbers for a block's regimes and identities.

A block numbers its own regimes and groups. Only the run knows the numbers that they have in the whole sweep, and hands
them to these tasks as lists, in the block's order. The tasks are quick and leave no record, so every run does them.
"""

import numpy as np

from basinscope.sweeps.running.blocks import Arrays, load_block, restore_block
from basinscope.sweeps.running.tasks import Context
from basinscope.sweeps.store.manifest import Checksums, checksum, parity, parity_of
from basinscope.sweeps.store.records import Summary


def show_regimes(context: Context, block: int, version: int, regimes: list[int]) -> Summary:
    """Write a block's regimes, for those who read the partial store."""
    _write_regimes(context, block, load_block(context, block, version), regimes)
    return {}


def finish(
    context: Context, block: int, version: int, regimes: list[int], identities: list[int], written: Checksums
) -> Summary:
    """Write a block's final regimes and identities, and its parity. `written` is what earlier tasks left of it."""
    arrays = load_block(context, block, version)
    _write_regimes(context, block, arrays, regimes)
    if identities:
        point = np.searchsorted(context.plan.blocks.cells(block), arrays["point"])
        context.variables.write_slots(block, point, {"identity": np.array(identities)[arrays["group"]]})

    _, rows_at_point = np.unique(arrays["point"], return_counts=True)
    slots = int(rows_at_point.max(initial=0))
    chunks = context.variables.read_points(block, slots)
    expected = written | context.files.written
    is_damaged = any(checksum(data) != expected[key] for key, data in chunks.items() if key in expected)
    if is_damaged:  # the parity of damaged chunks could never give one back
        restore_block(context, block, version)
        chunks = context.variables.read_points(block, slots)
    context.files.write(parity_of(block), parity(chunks.values()))
    return {}


def _write_regimes(context: Context, block: int, arrays: Arrays, regimes: list[int]) -> None:
    context.variables.write_points("regime", block, np.array(regimes)[arrays["regime"]])
