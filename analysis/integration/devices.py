"""The devices that one batch of work uses: always a CPU, and any GPUs beside it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax

from basinscope.models.precision import host_device

# JAX's names of the platforms that get a CPU's loops. With none, a CPU takes a GPU's path, which is how that is tested.
_CPU_PLATFORMS = ("cpu",)


class Devices(NamedTuple):
    host: jax.Device  # for small kernels, and for calls of the loops that have few legs
    gpus: tuple[jax.Device, ...] = ()

    @staticmethod
    def of(devices: jax.Device | Sequence[jax.Device]) -> "Devices":
        """From one CPU, or from GPUs."""
        given = tuple(devices) if isinstance(devices, Sequence) else (devices,)
        host = given[0] if given[0].platform == "cpu" else host_device()
        return Devices(host=host, gpus=given if is_gpu(given[0]) else ())


def is_gpu(device: jax.Device) -> bool:
    return device.platform not in _CPU_PLATFORMS
