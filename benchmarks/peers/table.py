"""The benchmark's one table, in Markdown."""

import math
from dataclasses import dataclass, field
from pathlib import Path

_COLUMNS = {
    "seconds": "time (s)",
    "ratio": "ratio",
    "start_up": "start-up (s)",
    "agreement": "agreement",
    "steps": "steps per start",
    "occupancy": "lane occupancy",
    "outside": "outside compiled code",
    "memory": "peak memory (MB)",
}
_FORMATS = {"ratio": ".2f", "start_up": ".1f", "agreement": ".2%", "occupancy": ".1%", "outside": ".0%"}


@dataclass
class Table:
    """Rows by workload, in a fixed order of workloads. The file is written anew with each row."""

    path: Path
    heading: str
    workloads: list[str]
    rows: list[tuple[str, str]] = field(default_factory=list)

    def add(self, workload: str, contender: str, note: str = "", **values: float) -> None:
        cells = [workload, contender, *(_cell(name, values.get(name, math.nan)) for name in _COLUMNS), note]
        self.rows.append((workload, _line(cells)))
        print(self.rows[-1][1], flush=True)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.path.write_text(str(self))

    def __str__(self) -> str:
        names = ["workload", "contender", *_COLUMNS.values(), "setting"]
        rows = [line for _, line in sorted(self.rows, key=lambda row: self.workloads.index(row[0]))]
        return "\n".join([self.heading, "", _line(names), "|---" * len(names) + "|", *rows, ""])


def _line(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _cell(name: str, value: float) -> str:
    if math.isnan(value):
        return ""
    return format(value, _FORMATS.get(name, ".3g" if name == "seconds" and value < 100 else ".0f"))
