"""Compile the GPU's loops for an H100, with no device, and count what a step would launch and the host would read.

Usage: python -m benchmarks.scale.h100 [MODEL], which prints JSON. It needs JAX's CUDA plugin, but no driver.
"""

import json
import os
import re
import sys
from typing import Any, NamedTuple

os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")

import jax
import numpy as np
from jax.experimental import topologies

import basinscope as bs
from basinscope.analysis.dynamics.choice import dynamics_of
from basinscope.analysis.dynamics.interface import Dynamics
from basinscope.analysis.integration.devices import Devices
from basinscope.analysis.integration.lanes import Orders, hot_loop, job_layout
from basinscope.analysis.integration.legs import STRIDE, TangentLeg
from basinscope.analysis.integration.tangent_loop import Fusion, tangent_loop
from basinscope.analysis.integration.traps import trap_width
from basinscope.analysis.noise.ensemble import PathEnsemble, advancing_kernel
from basinscope.analysis.rows import take
from basinscope.models.system import system_of
from benchmarks.peers.workloads import ROOT

_LANES = 16384
_TRAPS = 4  # of a point: the fewest that a loop is compiled for

# NVIDIA's figures for an H100 SXM, under the names that XLA's description of a target gives them.
_DEVICE = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "core_count": 132,
    "fpus_per_core": 128,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 3_350_000_000_000,
    "l2_cache_size": 50 * 2**20,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "cuda_compute_capability": "{ major: 9 }",
}

_HEADING = re.compile(r"(?:ENTRY )?%([\w.-]+) \(.*\{$")
_OPERATION = re.compile(r" = .*? ([a-z][\w-]*)\(")
_NO_LAUNCH = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast")


class Cost(NamedTuple):
    launches: float = 0
    reads: float = 0  # by the host, each of which stops the device

    def plus(self, other: "Cost", times: int = 1) -> "Cost":
        return Cost(launches=self.launches + times * other.launches, reads=self.reads + times * other.reads)


class Program:
    """Optimised HLO, as lines for each computation."""

    def __init__(self, text: str) -> None:
        self._lines: dict[str, list[str]] = {}
        lines: list[str] = []
        for line in text.splitlines():
            heading = _HEADING.match(line)
            if heading:
                lines = self._lines["entry" if line.startswith("ENTRY") else heading[1]] = []
            elif _OPERATION.search(line):
                lines.append(line)

    def per_step(self) -> Cost:
        """One turn of the main loop, which is the costliest of unknown length, shared among a stride's steps."""
        loops = [line for line in self._lines["entry"] if " while(" in line and _trips(line) is None]
        turn = max(map(self._of_one_turn, loops))
        return Cost(launches=turn.launches / STRIDE, reads=turn.reads / STRIDE)

    def _of_one_turn(self, loop: str) -> Cost:
        """A loop of known length does not evaluate its condition."""
        body = self._of_computation(_named(loop, "body"))
        if _trips(loop) is not None:
            return body
        return body.plus(self._of_computation(_named(loop, "condition"))).plus(Cost(reads=1))

    def _of_computation(self, name: str) -> Cost:
        cost = Cost()
        for line in self._lines[name]:
            operation = _OPERATION.search(line)[1]
            if operation == "while":  # one of unknown length counts as a single turn, which flatters it
                cost = cost.plus(self._of_one_turn(line), times=_trips(line) or 1)
            elif operation == "call":
                cost = cost.plus(self._of_computation(_named(line, "to_apply")))
            elif operation not in _NO_LAUNCH:
                cost = cost.plus(Cost(launches=1, reads=int(operation == "conditional")))
        return cost


def _named(line: str, role: str) -> str:
    return re.search(rf"{role}=%([\w.-]+)", line)[1]


def _trips(loop: str) -> int | None:
    found = re.search(r'"known_trip_count":\{"n":"(\d+)"', loop)
    return int(found[1]) if found else None


def compiled_for_h100(function: Any, *arguments: Any) -> str:
    facts = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = f'gpu_device_info {{ {facts} }} platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"'
    target += " dnn_version_info { major: 9 minor: 12 } runtime_version { major: 13 }"
    (device,) = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1").devices
    place = jax.sharding.SingleDeviceSharding(device)
    forms = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=place), arguments)
    return jax.jit(function).lower(*forms).compile().as_text()


def hot_loop_text(dynamics: Dynamics) -> str:
    stepper = dynamics.stepper
    queue = np.zeros((_LANES, job_layout(stepper).width))
    traps = np.zeros((_LANES, trap_width(dynamics.system.n)))
    orders = Orders(legs=1, most_traps=1, stride=STRIDE, stragglers=0).pack()
    return compiled_for_h100(hot_loop(stepper, _LANES, gpu_traps=_TRAPS).function, queue, traps, orders)


def tangent_loop_text(dynamics: Dynamics) -> str:
    n = dynamics.system.n
    numbers = np.zeros(_LANES)
    vectors = np.zeros((_LANES, n))
    legs = TangentLeg(
        point=None,
        u=vectors,
        logged=vectors > 0,
        unit=vectors,
        basis=np.zeros((_LANES, n, n)),
        rtol=numbers,
        budget=numbers,
        segment_time=numbers,
        segments=numbers,
        phase=numbers,
    )
    constants = take(dynamics.tangent_constants, np.zeros(_LANES, int))
    return compiled_for_h100(tangent_loop(dynamics.tangent_stepper, Fusion.GPU).function, legs, constants)


def noisy_loop_text() -> str:
    """Of first passage in the double well."""
    model = bs.load_model(ROOT / "examples" / "double_well.toml")
    ensemble = PathEnsemble(model, seed=0, size=_LANES, devices=jax.devices(), levels=lambda t, y, theta: y - 1)
    paths = ensemble.begin(model._theta[None], np.zeros((1, 1)), np.ones(1), paths=_LANES)
    kernel = advancing_kernel(ensemble.stepper, gpu=True)
    return compiled_for_h100(kernel.function, paths, np.ones(_LANES), np.zeros(2, np.uint32))


def main(model: str = "kleptoparasitism") -> None:
    jax.config.update("jax_enable_x64", True)
    system = system_of(bs.load_model(model))
    (chosen,) = dynamics_of(system, system.theta[None], solver="auto", devices=Devices.of(jax.devices()[0]))
    texts = {"hot": hot_loop_text(chosen.dynamics), "tangent": tangent_loop_text(chosen.dynamics)}
    texts["noisy"] = noisy_loop_text()
    print(json.dumps({name: Program(text).per_step()._asdict() for name, text in texts.items()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
