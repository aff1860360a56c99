"""Loading code that was compiled for one device on to another of its kind, so that several GPUs compile once.

JAX loads serialised code only on the device that it names. This reads the same pickle, and puts another device in its
place. It leans on how `jax.experimental.serialize_executable` writes that, so the caller must expect it to fail.
"""

import io
import pickle
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled

from basinscope.analysis.compilation.keys import Device


class _Unpickler(pickle.Unpickler):
    def __init__(self, content: bytes, device: Device) -> None:
        super().__init__(io.BytesIO(content))
        self._device = device

    def persistent_load(self, reference: Any) -> Any:
        device = self._device
        kind = reference[0]
        if kind != "exec":
            return {"device": device, "client": device.client}[kind]
        from jax.extend.backend import get_compile_options  # here, so that a release without it only compiles again

        options = get_compile_options(num_replicas=1, num_partitions=1, device_assignment=np.array([[device.id]]))
        devices = jax.sharding.SingleDeviceSharding(device)._internal_device_list
        code = device.client.deserialize_executable(reference[1], executable_devices=devices, compile_options=options)
        if code.local_devices() != [device]:
            raise pickle.UnpicklingError(f"The code was not loaded on {device}.")
        return code


def loaded_on(device: Device, serialised: tuple[Any, ...]) -> Compiled:
    """`serialised` is what `serialize_executable.serialize` gave."""
    content, arguments, results = serialised
    unloaded, forms, no_keywords = _Unpickler(content, device).load()
    return Compiled(unloaded.load(), [], arguments.unflatten(forms), results, no_kwargs=no_keywords)
