"""The schedule's policy, against workers that do each task as it is submitted."""

from concurrent.futures import Future
from functools import partial

import pytest

from basinscope.sweeps.running.schedule import Assignment, Schedule
from basinscope.sweeps.running.tasks import Task
from basinscope.sweeps.running.workers import Workers
from basinscope.sweeps.store import records
from basinscope.sweeps.store.files import Memory
from basinscope.sweeps.store.manifest import Noting


class Instant(Workers):
    threads = 1
    words = working = None

    def __init__(self, repeats=0):
        self.begun = []
        self.repeats = repeats

    def submit(self, task, light=False):
        self.begun.append(task.record)
        future = Future()
        try:
            future.set_result(task.work(None))
        except OSError as error:
            future.set_exception(error)
        return future

    def again(self, task, error):
        return self.submit(task) if len(self.begun) <= self.repeats else None


def named(name, then=None):
    return Assignment(Task(lambda context: {"by": name}, record=name), then=then)


def test_tasks_that_follow_from_one_go_before_those_that_wait():
    workers = Instant()
    schedule = Schedule(Memory(), workers)
    first = named("a", then=lambda summary: schedule.add(map(named, ["a1", "a2", "a3"])))
    schedule.add([first, named("b"), named("c")])
    schedule.finish(report=lambda checking: None)
    assert workers.begun == ["a", "b", "a1", "a2", "a3", "c"]  # "b" was already waiting at the thread


def test_a_recorded_task_is_not_done_again_and_gives_its_summary_and_checksums():
    files = Noting(Memory())
    files.write("basin/c.0", b"abc")
    records.save(files, "a", {"by": "an earlier run"}, {})
    workers = Instant()
    schedule = Schedule(files, workers)
    summaries = []
    schedule.add(map(partial(named, then=summaries.append), ["a", "b"]))
    schedule.finish(report=lambda checking: None)
    assert workers.begun == ["b"]
    assert summaries == [{"by": "an earlier run"}, {"by": "b"}]
    assert schedule.checksums == {"basin/c.0": [3, 0x352441C2]}  # the CRC-32 of "abc"


def test_a_failed_task_is_repeated_as_often_as_the_workers_allow():
    def fail(context):
        raise OSError("lost")

    workers = Instant(repeats=2)
    schedule = Schedule(Memory(), workers)
    schedule.add([Assignment(Task(fail))])
    with pytest.raises(OSError, match="lost"):
        schedule.finish(report=lambda checking: None)
    assert len(workers.begun) == 3
