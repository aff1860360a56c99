"""How far a sweep is and how long it has left, on stderr: a bar in a terminal, and otherwise a line now and then."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from basinscope.cli.console import count, remark

LINE_SECONDS = 10
_STAGES = {"lending": "trying the attractors of neighbouring points", "tracking": "matching attractors across points"}


def clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"


class Forecast:
    """Progress in words. The rate is taken from the first finished chunk on, which leaves compilation out."""

    def __init__(self) -> None:
        self.first: tuple[float, int] | None = None

    def words(self, state: Any, now: float) -> str:
        if state.done <= state.resumed and state.done < state.total:
            return "compiling and finding attractors"
        began, done_then = self.first = self.first or (now, state.done)
        if state.done == state.total:
            return f"all starts followed; {_STAGES.get(state.stage, 'finishing')}"
        text = f"{100 * state.done // state.total}%, {state.done:,} of {state.total:,}"
        if state.done == done_then:
            return text
        return f"{text}, {clock((state.total - state.done) * (now - began) / (state.done - done_then))} left"


@contextlib.contextmanager
def shown(stored: bool) -> Iterator[Callable[[Any], None]]:
    """A callback for `sweep`."""
    forecast, bar, last_line = Forecast(), None, None

    def update(state: Any) -> None:
        nonlocal bar, last_line
        now = time.monotonic()
        text = forecast.words(state, now)
        if state.checking:
            text += f"; checking {state.checking}"
        if last_line is None:
            last_line = now
            remark(f"Sweeping {count(state.total, 'trajectory', 'trajectories')}: {state.devices}.")
            if not stored:
                remark("Nothing will be stored. To keep the result, add -o OUT.zarr.")
            if state.resumed:
                remark(f"Resuming: {state.resumed:,} are done already.")
            bar = stack.enter_context(_bar(state.total)) if sys.stderr.isatty() else None
        if bar is not None:
            bar.update(bar.task_ids[0], completed=state.done, description=text)
        elif now - last_line >= LINE_SECONDS:
            last_line = now
            remark(text)

    with contextlib.ExitStack() as stack:
        yield update


def _bar(total: int) -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn

    columns = SpinnerColumn("line"), BarColumn(20), TextColumn("{task.description}")
    bar = Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4)
    bar.add_task("", total=total)
    return bar
