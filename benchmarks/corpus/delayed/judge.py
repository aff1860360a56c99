"""Whether the end of jitcdde's orbit from each start lies on the attractor that basinscope names."""

import collections
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from benchmarks.corpus.delayed.reference import Reference
from benchmarks.corpus.folder import listed

MODELS = Path(__file__).parent / "models"

_RTOL = 1e-8
_HORIZONS = (200, 2000)  # delays: the second is tried if the first contradicts a label
_WATCHED = 60  # delays, at the end
_SAMPLES = 100  # in a delay
_CLOSE = 1e-3  # box sides
_CLOSE_IRREGULAR = 0.1  # of the range
_NUDGE = 1e-7


def judged(path: Path, *, count: int, seed: int) -> tuple[str, collections.Counter]:
    import basinscope as bs

    model = bs.load_model(path)
    ds = bs.sweep(model, samples=count, seed=seed, workers=1)
    reference = Reference(path)
    width = np.ptp(list(model.box.values()), axis=1)
    verdicts = collections.Counter()
    for start, slot in zip(ds["initial"].values, ds["basin"].values):
        if _meaning(ds["basin"], slot) in ("unresolved", "failed"):
            verdicts["unresolved"] += 1
            continue
        attractor = ds.isel(attractor=slot) if slot >= 0 else None
        is_right = any(_ends_on(reference, start, attractor, width, horizon) for horizon in _HORIZONS)
        verdicts["right" if is_right else "wrong"] += 1
    kinds = ", ".join(_meaning(ds["kind"], kind) for kind in ds["kind"].values)
    reasons = ", ".join(ds["reason"].values[ds["reason_count"].values > 0])
    return f"{path.stem}: {listed(verdicts)}; {kinds}; {reasons}", verdicts


def _meaning(variable, value: int) -> str | None:
    return dict(zip(variable.attrs["flag_values"], variable.attrs["flag_meanings"].split())).get(value)


def _ends_on(reference: Reference, start: np.ndarray, attractor, width: np.ndarray, horizon: int) -> bool:
    times = reference.solver.max_delay * (horizon + np.arange(_WATCHED * _SAMPLES) / _SAMPLES)
    orbit = reference.run(start, times, rtol=_RTOL)
    if attractor is None or not np.isfinite(orbit).all():
        return attractor is None and not (np.abs(orbit[-1]) < 1e6 * width).all()
    kind = _meaning(attractor["kind"], attractor["kind"].item())
    low, high = attractor["state_min"].values, attractor["state_max"].values
    allowed = _CLOSE * width + (_CLOSE_IRREGULAR if kind in ("chaos", "torus") else _CLOSE) * (high - low)
    if (np.abs([orbit.min(axis=0) - low, orbit.max(axis=0) - high]) > allowed).any():
        return False
    if kind in ("node", "spiral"):
        return True
    if kind == "cycle":
        period = attractor["period"].item()
        misses = [_miss(times, orbit, period / laps) / allowed for laps in (1, 2, 3)]
        return bool((misses[0] <= 1).all() and (misses[1] > 1).any() and (misses[2] > 1).any())
    twin = reference.run(start * (1 + _NUDGE), times, rtol=_RTOL)
    return bool((np.abs(twin - orbit) > allowed).any()) == (kind == "chaos")


def _miss(times: np.ndarray, orbit: np.ndarray, shift: float) -> np.ndarray:
    early = times + shift < times[-1]
    return np.abs(CubicSpline(times, orbit)(times[early] + shift) - orbit[early]).max(axis=0)
