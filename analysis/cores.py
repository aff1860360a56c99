"""How many cores and how much memory this process may use: no more than its container's quotas.

A quota leaves every core of the host visible. One thread for each would be throttled, and take memory for nothing.
Linux keeps quotas in control groups; its admin guide describes the files, in cgroup-v2.rst and sched-bwc.rst.
"""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(allowed, _quota(_MEMBERSHIP, _GROUPS)))


def memory() -> float:
    """The bytes that this machine has, or that its container is allowed; infinite if that is not known."""
    limits = [_memory_of(group) for group in _own_groups(_MEMBERSHIP, _GROUPS, controller="memory")]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no such function
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits, default=math.inf)


def _memory_of(group: Path) -> float:
    for name in ("memory.max", "memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
            return int((group / name).read_text())
    return math.inf


@functools.cache
def _quota(membership: Path, groups: Path) -> float:
    """In cores; infinite if there is none. The strictest group binds."""
    return min((_quota_of(group) for group in _own_groups(membership, groups, controller="cpu")), default=math.inf)


def _own_groups(membership: Path, groups: Path, *, controller: str) -> Iterator[Path]:
    """This process's groups and those above them. A container may see its own group at the top, under no name."""
    try:
        lines = membership.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        if controllers and controller not in controllers.split(","):
            continue
        top = groups / controller if controllers else groups  # version 1 has a tree for each controller
        own = PurePosixPath(name.lstrip("/"))
        yield from (top / group for group in (own, *own.parents))


def _quota_of(group: Path) -> float:
    try:
        if (group / "cpu.max").exists():
            quota, period = (group / "cpu.max").read_text().split()
        else:
            quota, period = ((group / name).read_text() for name in ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
        share = int(quota) / int(period)
    except (OSError, ValueError, ZeroDivisionError):  # no such group, or "max"
        return math.inf
    return share if share > 0 else math.inf  # version 1 writes -1 for none
