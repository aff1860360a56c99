"""Seeding without barriers has the tasks of seeding with them, in whatever order tasks end."""

import numpy as np
import pytest

from basinscope.sweeps.planning.plan import Tiling
from basinscope.sweeps.running.order import Order
from basinscope.sweeps.running.passes import Passes

BLOCKS = 12
AROUND = [[other for other in (block - 1, block + 1) if 0 <= other < BLOCKS] for block in range(BLOCKS)]


def with_barriers(changes, most):
    tasks = {}
    versions = [0] * BLOCKS
    due = range(BLOCKS)
    for number in range(1, most + 1):
        tasks |= {(block, number): {other: versions[other] for other in [block, *AROUND[block]]} for block in due}
        changed = [block for block in due if changes[block, number]]
        versions = [number if block in changed else version for block, version in enumerate(versions)]
        due = {other for block in changed for other in AROUND[block]}
    return tasks


@pytest.mark.parametrize("seed", range(30))
def test_the_tasks_and_what_they_read_do_not_depend_on_the_order(seed):
    rng = np.random.default_rng(seed)
    most = 8
    changes = rng.random((BLOCKS, most + 1)) < rng.uniform(0.1, 0.7)
    passes = Passes(BLOCKS, most=most)
    running = [(block, 0) for block in range(BLOCKS)]
    tasks = {}
    while running:
        block, number = running.pop(rng.integers(len(running)))
        due = (
            passes.finished(block, changed=changes[block, number]) if number else passes.labelled(block, AROUND[block])
        )
        for task in due:
            assert (task.block, task.version) not in tasks
            tasks[task.block, task.version] = task.reads
            running.append((task.block, task.version))
    assert tasks == with_barriers(changes, most)


@pytest.mark.parametrize("seed", range(10))
def test_every_block_is_begun_once(seed):
    rng = np.random.default_rng(seed)
    blocks = Tiling(shape=(7, 9, 2), sides=(1, 1, 1))
    order = Order(blocks, workers=3)
    begun = []
    running = []
    for block in order:
        begun.append(block)
        running.append(block)
        if len(running) > 4:
            order.end(running.pop(rng.integers(5)), has_border=rng.random() < 0.2)
    assert sorted(begun) == list(range(len(blocks)))


def test_the_neighbours_of_a_slow_block_come_next():
    order = Order(Tiling(shape=(100,), sides=(1,)), workers=2)
    blocks = iter(order)
    order.end(next(blocks), has_border=False)
    slow = next(blocks)
    for _ in range(3):
        order.end(next(blocks), has_border=False)
    assert {next(blocks), next(blocks)} == {slow - 1, slow + 1}
