"""One system's labels beside the reference's fates."""

import collections
from pathlib import Path

import numpy as np
import xarray as xr

import basinscope as bs
from basinscope.analysis.categories import Code, Kind
from benchmarks.corpus.folder import listed
from benchmarks.corpus.jumping.reference import Fate, fate_of, gaps
from benchmarks.corpus.systems import System

MODELS = Path(__file__).with_name("models")
_KINDS = {Kind.NODE: "rest", Kind.SPIRAL: "rest", Kind.CYCLE: "cycle", Kind.TORUS: "torus", Kind.CHAOS: "chaos"}
_SAME_STATE = 1e-4  # box sides
_SAME_PERIOD = 1e-5
_SAME_RANGE = 0.1  # of an irregular attractor's own
_NUDGE = 1e-11  # box sides, for the reference's second opinion
_OPINIONS = 32  # on a map, whose chaotic transients let rounding choose among several attractors


def agrees(system: System, fate: Fate, ds: xr.Dataset, label: int) -> bool:
    if label < 0:
        return label == Code.DIVERGED and fate.kind == "diverged"
    attractor = ds.isel(attractor=label)
    if _KINDS.get(int(attractor["kind"])) != fate.kind:
        return False
    if fate.kind in ("torus", "chaos"):
        low, high = attractor["state_min"].values, attractor["state_max"].values
        margin = _SAME_RANGE * (high - low) + _SAME_STATE * system.width
        misses = np.array([low - fate.visits.min(axis=0), fate.visits.max(axis=0) - high])
        # A flow's visits lie within its range, and a map's fill it.
        return bool(((np.abs(misses) if "map" in system.file else misses) < margin)[:, ~system.angles].all())
    is_there = gaps(system, fate.visits, attractor["attractor_state"].values).min() < _SAME_STATE
    return is_there and (fate.kind == "rest" or abs(float(attractor["period"]) / fate.period - 1) < _SAME_PERIOD)


def judged(path: Path, *, count: int, seed: int) -> tuple[str, collections.Counter[str]]:
    """A line on the system, and its verdicts. A start that a nudge takes to our label is set aside."""
    system = System(path.stem, path.read_text(encoding="utf-8"))
    starts = system.starts(count, seed)
    ds = bs.sweep(bs.load_model(path), initial=starts, workers=1)
    nudges = _NUDGE * np.random.default_rng(0).uniform(-1, 1, _OPINIONS if "map" in system.file else 1)
    verdicts = collections.Counter()
    for start, label in zip(starts, ds["basin"].values):
        if label in (Code.UNRESOLVED, Code.FAILED):
            verdicts["unresolved"] += 1
        elif agrees(system, fate := fate_of(system, start, rtol=1e-9), ds, label):
            verdicts["right"] += 1
        elif any(
            agrees(system, fate_of(system, start + nudge * system.width, rtol=1e-12), ds, label) for nudge in nudges
        ):
            verdicts["set aside"] += 1
        else:
            verdicts["wrong"] += 1
            print(f"  {system.name}: from {start.tolist()} the reference finds {fate.kind}, period {fate.period:g}")
    kinds = collections.Counter(Kind(kind).name.lower() for kind in ds["kind"].values if kind)
    return f"{system.name}: {listed(verdicts)}; {listed(kinds)}", verdicts
