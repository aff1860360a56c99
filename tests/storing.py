"""Helpers for tests of stores."""

import signal

import pytest

import basinscope as bs


def content(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


class Interrupt:
    """A progress callback that presses Ctrl-C as soon as some work is done."""

    def __call__(self, report):
        if report.done > report.resumed:
            self.done = report.done
            signal.raise_signal(signal.SIGINT)


def interrupted(model, arguments, **more):
    with pytest.raises(KeyboardInterrupt):
        bs.sweep(model, **arguments, **more, workers=1, progress=(interrupt := Interrupt()))
    return interrupt.done


def recomputed(model, arguments, **more):
    """Run a sweep, and give its dataset and the number of trajectories that it had to follow."""
    seen = []
    ds = bs.sweep(model, **arguments, **more, progress=seen.append)
    return ds, seen[-1].total - seen[-1].resumed if seen else 0
