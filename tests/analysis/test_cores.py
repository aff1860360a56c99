"""A container's CPU quota limits the threads. The files are laid out as Linux's admin guide describes them."""

import os

import pytest

from basinscope.analysis import cores
from basinscope.sweeps.running.machine import Machine

OLD = "3:memory:/job\n2:cpu,cpuacct:/job\n0::/"
CASES = {
    "version 2": ("0::/", {"cpu.max": "400000 100000"}, 4),
    "a part of a core": ("0::/", {"cpu.max": "50000 100000"}, 1),
    "a fraction more": ("0::/", {"cpu.max": "250000 100000"}, 3),
    "no quota": ("0::/", {"cpu.max": "max 100000"}, 64),
    "more than there are": ("0::/", {"cpu.max": "9000000 100000"}, 64),
    "a parent binds": ("0::/pod/job", {"pod/cpu.max": "200000 100000", "pod/job/cpu.max": "800000 100000"}, 2),
    "another job's": ("0::/job", {"other/cpu.max": "100000 100000"}, 64),
    "version 1": (OLD, {"cpu/job/cpu.cfs_quota_us": "300000", "cpu/job/cpu.cfs_period_us": "100000"}, 3),
    "version 1 in Docker": (OLD, {"cpu/cpu.cfs_quota_us": "500000", "cpu/cpu.cfs_period_us": "100000"}, 5),
    "version 1 without": (OLD, {"cpu/job/cpu.cfs_quota_us": "-1", "cpu/job/cpu.cfs_period_us": "100000"}, 64),
    "unreadable": ("nonsense", {"cpu.max": ""}, 64),
    "not Linux": (None, {}, 64),
}


@pytest.mark.parametrize("case", CASES)
def test_threads_on_a_host_with_64_cores(case, tmp_path, monkeypatch):
    membership, files, expected = CASES[case]
    if membership:
        (tmp_path / "membership").write_text(membership + "\n")
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(cores, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    assert Machine("cpu", None).threads == expected
