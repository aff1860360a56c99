"""Where the compiled loops run: the interface of a CPU (`on_cpu`) and of a GPU (`on_gpu`)."""

from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import PyTree

from basinscope.analysis.arrays import Matrix, Samples
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.integration.lanes import Orders
from basinscope.analysis.integration.legs import TangentEnd, TangentLeg
from basinscope.analysis.integration.steppers import Compilable, Constants, Stepper, TangentStepper
from basinscope.analysis.integration.traps import PackedTraps


class Capacity(NamedTuple):
    """The most that one call of the hot loop holds."""

    lanes: int
    legs: int
    traps: int
    shares: int = 1  # into which a long queue is split, for idle cores to help with


class HotCall(NamedTuple):
    """What one call of the hot loop gave."""

    ends: Matrix
    executed: int  # steps of all its lanes, idle ones included


class Hardware(Protocol):
    """A device, with the shapes of the loops that suit it."""

    def capacity(self, stepper: Compilable) -> Capacity: ...

    def follow(self, stepper: Stepper, jobs: Matrix, traps: PackedTraps, orders: Orders, idle_steps: int) -> HotCall:
        """One call, which may leave stragglers. `idle_steps` are those that the batch has wasted so far."""

    def tangent_lanes(self, stepper: Compilable, *, legs: int, vectors: int) -> int: ...

    def carry_tangents(
        self, stepper: TangentStepper, legs: TangentLeg, constants: Constants, lanes: int
    ) -> tuple[TangentEnd, Samples]:
        """One call, for no more legs than `lanes`, each with its own row of constants."""

    def prepare_tangents(self, stepper: TangentStepper, legs: TangentLeg, constants: Constants) -> None:
        """Begin to compile `carry_tangents` on a thread of its own, for as many lanes as there are legs."""


def run_on(device: jax.Device, kernel: Kernel, *arguments: PyTree) -> PyTree:
    """The kernel's results, on the host."""
    with jax.default_device(device):
        return jax.tree.map(np.asarray, kernel(*arguments))
