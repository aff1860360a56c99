"""The rows of the table of counts. Each function measures a few, and can run in a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

import basinscope as bs
from benchmarks.peers.workloads import MAP, ROOT, Workload, atlas, basin_map, chaos
from benchmarks.scale.gpu_work import BUSY, counted
from benchmarks.scale.replay import Replay, replayed

_WORKERS = 64
FULL_SIDE = 256  # of the atlases that the targets are for
MAP_SIDE = 4096
_SETS = 400
_TRACKING = ("link", "bridge", "finish")


class Row(NamedTuple):
    what: str
    count: str
    target: str


def h100(plugin: Path) -> list[Row]:
    if not plugin.exists():
        return [Row(what="launches and reads on an H100", count="not counted: no CUDA plugin", target="")]
    command = [sys.executable, "-m", "benchmarks.scale.h100"]
    environment = os.environ | {"PYTHONPATH": str(plugin)}
    counts = json.loads(subprocess.run(command, cwd=ROOT, env=environment, check=True, stdout=subprocess.PIPE).stdout)
    return [
        Row(what="GPU: launches a step, hot loop", count=f"{counts['hot']['launches']:.1f}", target="4"),
        Row(what="GPU: launches a step, tangent loop", count=f"{counts['tangent']['launches']:.1f}", target="10"),
        Row(what="GPU: steps for each read by the host", count=f"{1 / counts['hot']['reads']:.0f}", target="16"),
        Row(what="GPU, noise: launches a step", count=f"{counts['noisy']['launches']:.1f}", target="4"),
        Row(what="GPU, noise: steps for each read", count=f"{1 / counts['noisy']['reads']:.0f}", target="16"),
    ]


def atlas_on_a_gpu() -> list[Row]:
    workload = atlas(64, 64)
    work = counted(bs.load_model(workload.model), **workload.sweep)
    return [
        Row(what="GPU, atlas: bytes moved, over the useful ones", count=f"{work.bytes_ratio:.1f}", target="3"),
        Row(what="GPU, atlas: steps one after another", count=f"{work.serial_steps:,.0f}", target="100,000"),
    ]


def busy_share(workload: Workload, side: int, *, cores: int = 1) -> list[Row]:
    shrunk = (FULL_SIDE // side) ** 2
    work = counted(bs.load_model(workload.model), shrunk=shrunk, cores=cores, **workload.sweep)
    what = f"GPU, {FULL_SIDE} x {FULL_SIDE} {workload.name}: steps in calls with {BUSY:,} busy lanes"
    what += f", fed by {cores} cores" * (cores > 1)
    what += f" (model of {side} x {side})" * (shrunk > 1)
    return [Row(what=what, count=f"{work.share_in_calls_with(BUSY / shrunk):.0%}", target="90%")]


def atlas_on_many_cores(side: int) -> list[Row]:
    model = bs.load_model("kleptoparasitism")
    bs.sweep(model, **atlas(64, 64, samples=16).sweep, workers=1)  # compiles every loop
    replay = replayed(model, _WORKERS, **atlas(side, side).sweep)
    return [_speed_up(f"{side} x {side} atlas", replay), _tracking(f"{side} x {side} atlas", replay)]


def map_on_many_cores(side: int) -> list[Row]:
    model = bs.load_model(MAP.model)
    bs.sweep(model, **MAP.sweep, workers=1)
    return [_speed_up(f"{side} x {side} map", replayed(model, _WORKERS, **basin_map(side).sweep))]


def scattered_sets() -> list[Row]:
    model = bs.load_model("kleptoparasitism")
    factors = np.random.default_rng(0).uniform(0.5, 1.5, (_SETS, len(model.params)))
    sets = [dict(zip(model.params, row * list(model.params.values()))) for row in factors]
    bs.sweep(model, sets, samples=64, workers=1)
    return [_tracking(f"{_SETS} random parameter sets", replayed(model, 1, params=sets, samples=64))]


def chaos_tracking(side: int) -> list[Row]:
    workload = chaos(side)
    replay = replayed(bs.load_model(workload.model), 1, **workload.sweep)  # any compiling counts as labelling
    return [_tracking(f"{side} x {side} chaos atlas", replay)]


def _speed_up(name: str, replay: Replay) -> Row:
    count = f"{replay.speed_up:.0f} ({replay.alone:.0f} s to {replay.together:.1f} s)"
    return Row(what=f"{_WORKERS} workers, {name}: speed-up", count=count, target="40")


def _tracking(name: str, replay: Replay) -> Row:
    share = replay.seconds_of(*_TRACKING) / replay.alone
    return Row(what=f"tracking's share, {name}", count=f"{share:.0%}", target="10%")
