"""One system's trial: label its starts, judge them, and keep the result."""

import hashlib
import json
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path

from benchmarks.corpus.fates import Label, describe
from benchmarks.corpus.judge import Judge
from benchmarks.corpus.reference import Reference, write_json
from benchmarks.corpus.systems import System

TIME_LIMIT = "time limit"  # the one reason for stopping a trial that is no error


@dataclass
class Result:
    name: str
    starts: int
    seconds: float = 0.0  # basinscope's, with compilation
    kinds: dict[str, int] = field(default_factory=dict)  # starts, by attractor
    verdicts: dict[str, int] = field(default_factory=dict)
    reasons: dict[str, int] = field(default_factory=dict)  # of the unresolved starts
    remarks: list[tuple[int, str, str]] = field(default_factory=list)  # start, verdict, and what the reference saw
    faults: list[str] = field(default_factory=list)  # of the list of attractors
    cpu_seconds: float = 0.0  # basinscope's, in all its threads; the time that passed, if its process was stopped
    error: str = ""  # the exception that basinscope raised, or the death of its process


@dataclass(frozen=True)
class Trial:
    system: System
    starts: int
    seed: int
    folder: Path

    def run(self, labelled: Callable[[], None]) -> Result:
        """`labelled` is called when basinscope has finished, and the time limit ends."""
        from benchmarks.corpus.labelling import label_starts  # only a worker pays for importing JAX

        began = time.perf_counter()
        cpu_began = time.process_time()
        try:
            labels, listed, reasons = label_starts(self.write(), self.system.starts(self.starts, self.seed))
        except Exception as error:  # any failure of the engine is a finding, and the run goes on
            why = f"{type(error).__name__}: {error}"
            return self.stopped(why, time.perf_counter() - began, cpu_seconds=time.process_time() - cpu_began)
        result = Result(self.system.name, self.starts, time.perf_counter() - began, reasons=reasons)
        result.cpu_seconds = time.process_time() - cpu_began
        if "numerical_error" in reasons:
            result.error = "an exception that the sweep caught"
        labelled()
        self._judge(labels, listed, result)
        return self._kept(result)

    def run_reference(self, labelled: Callable[[], None]) -> Result:
        """The reference's first opinion alone."""
        labelled()
        began, reference = time.perf_counter(), self._reference()
        opinions = [reference.first_opinion(index) for index in range(self.starts)]
        reference.save()
        kinds = Counter("/".join(sorted({fate.kind for fate in fates})) for fates in opinions)
        return Result(self.system.name, self.starts, time.perf_counter() - began, dict(kinds))

    def stopped(self, why: str, seconds: float, cpu_seconds: float | None = None) -> Result:
        result = Result(
            name=self.system.name,
            starts=self.starts,
            seconds=seconds,
            verdicts={"unresolved": self.starts},
            reasons={why: self.starts},
            cpu_seconds=seconds if cpu_seconds is None else cpu_seconds,
            error="" if why == TIME_LIMIT else why,
        )
        return self._kept(result)

    def saved(self) -> Result | None:
        saved = json.loads(self._path.read_text()) if self._path.exists() else {}
        return Result(**saved["result"]) if saved.get("key") == self._key else None

    def write(self) -> Path:
        """The model file, with the starts beside it as a CSV file."""
        rows = [self.system.states, *self.system.starts(self.starts, self.seed).tolist()]
        table = "".join(",".join(map(str, row)) + "\n" for row in rows)
        self.system.path(self.folder / "models", ".csv").write_text(table)
        return self.system.write(self.folder / "models")

    def _judge(self, labels: list[Label], listed: list[Label], result: Result) -> None:
        reference, system = self._reference(), self.system
        kinds = ["node", "spiral", "cycle"] + ["chaos"] * (sum(one.kind == "chaos" for one in listed) > 1)
        own = {
            one.slot: reference.fate_from_chaos(one.state) if one.kind == "chaos" else reference.fate_from(one.state)
            for one in listed
            if one.kind in kinds
        }
        own = {slot: fate for slot, fate in own.items() if fate.kind != "unsettled"}
        judge = Judge(system.width, system.angles, "forcing_period" in system.file, own)
        verdicts, reached = Counter(), defaultdict(list)
        for index, label in enumerate(labels):
            first = reference.first_opinion(index)
            # A long transient can pass for chaos with both sides, so one start of each gets the longer runs anyway.
            trusted = [] if label.kind == "chaos" and label.slot not in reached else first
            verdict, remark = judge.verdict(label, trusted, reference.second_opinion(index))
            verdicts[verdict] += 1
            if verdict == "right":
                reached[label.slot] += [fate for fate in first if not judge.objection(label, fate)]
            if verdict == "unresolved":
                remark = f"the reference saw {describe(first[0])}"
            if remark:
                result.remarks.append((index, verdict, remark))
                reference.save()
        reference.save()
        slots = Counter((label.kind, label.slot) for label in labels)
        result.kinds = {kind + f"#{slot}" * (slot >= 0): count for (kind, slot), count in slots.most_common()}
        result.verdicts, result.faults = dict(verdicts), judge.faults(listed, reached)

    def _reference(self) -> Reference:
        return Reference(self.system, self.system.starts(self.starts, self.seed), self.folder)

    def _kept(self, result: Result) -> Result:
        write_json(self._path, {"key": self._key, "result": asdict(result)})
        return result

    @property
    def _path(self) -> Path:
        return self.system.path(self.folder / "results", ".json")

    @property
    def _key(self) -> str:
        return hashlib.sha256(f"{self.starts} {self.seed} {self.system.text}".encode()).hexdigest()
