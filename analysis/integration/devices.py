"""The devices that one batch of work uses: always a CPU, and a GPU beside it if there is one."""

from typing import NamedTuple

import jax

from basinscope.models.precision import host_device

# JAX's names of the platforms that get a CPU's loops. With none, a CPU takes a GPU's path, which is how that is tested.
_CPU_PLATFORMS = ("cpu",)


class Devices(NamedTuple):
    host: jax.Device  # for small kernels, and for calls of the loops that have few legs
    gpu: jax.Device | None = None

    @staticmethod
    def of(device: jax.Device) -> "Devices":
        host = device if device.platform == "cpu" else host_device()
        return Devices(host=host, gpu=device if is_gpu(device) else None)


def is_gpu(device: jax.Device) -> bool:
    return device.platform not in _CPU_PLATFORMS
