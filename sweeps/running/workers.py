"""Who does the tasks: the interface of `machine` and `cluster`, and the devices that a user may name."""

import contextlib
import functools
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future
from typing import ParamSpec, TypeVar

import jax

from basinscope.analysis.integration.devices import is_gpu
from basinscope.models.errors import InputError, unknown_name
from basinscope.models.forking import refuse_if_forked
from basinscope.models.precision import host_device
from basinscope.sweeps.planning.plan import Plan
from basinscope.sweeps.running.tasks import Task
from basinscope.sweeps.store.records import Summary
from basinscope.sweeps.store.variables import Variables

_PLATFORMS = ("cpu", "gpu", "cuda", "rocm")
_REPAYS_A_GPU = 2**22  # states of all starts. A GPU's loops take from 5 s to 2 minutes to compile

_log = logging.getLogger("basinscope")

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Workers(ABC):
    """`submit` and `again` may be called only within `working`, and only by the thread that entered it."""

    @property
    @abstractmethod
    def threads(self) -> int:
        """How many tasks can run at once."""

    @abstractmethod
    def words(self, plan: Plan) -> str:
        """Who they are, for the user."""

    @abstractmethod
    def working(self, variables: Variables, token: str) -> contextlib.AbstractContextManager[None]:
        """While this lasts, tasks write to `variables` under the claim `token`. Then those that remain are stopped."""

    @abstractmethod
    def submit(self, task: Task, light: bool = False) -> "Future[Summary]":
        """Begin a task. A `light` one should not wait behind the others."""

    def suited(self, plan: Plan) -> Plan:
        """The plan in pieces that suit their devices, however many workers there are."""
        return plan

    def tend(self) -> None:  # noqa: B027
        """Called now and then while tasks are running."""

    @property
    def checking(self) -> str:
        """What the running tasks are checking, in words, as far as that is known."""
        return ""

    def again(self, task: Task, error: BaseException) -> "Future[Summary] | None":
        """Begin a task anew if it ended in `error` through no fault of its own."""
        return None


def on_the_chosen_host(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`function`, with the CPU as JAX's default device if its argument `device` names one, whatever the default was."""

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        refuse_if_forked()
        device = kwargs.get("device")
        first = device[0] if isinstance(device, list | tuple) and device else device
        is_cpu = first.platform == "cpu" if isinstance(first, jax.Device) else isinstance(first, str) and first == "cpu"
        with jax.default_device(devices_for(first)[0]) if is_cpu else contextlib.nullcontext():
            return function(*args, **kwargs)

    return wrapped


def worthwhile_device(device: object, *, trajectories: int, states: int) -> object:
    """The device that was asked for; if none was, the CPU for work too small to repay compiling for a GPU."""
    if device is not None:
        return device
    is_large = trajectories * states >= _REPAYS_A_GPU
    if is_large or not is_gpu(jax.local_devices()[0]):
        return None
    _log.info("This is too little work to repay compiling for the GPU. To use it anyway, ask for the device 'gpu'.")
    return host_device()


def devices_for(device: object) -> list[jax.Device]:
    """This process's JAX devices of a platform, or of the default one; or the devices given, checked."""
    if device is None:
        return list(jax.local_devices())
    if isinstance(device, str):
        return _devices_of_platform(device)
    given = list(device) if isinstance(device, list | tuple) else [device]
    devices = [one for one in given if isinstance(one, jax.Device)]
    platforms = {one.platform for one in devices}
    if len(devices) != len(given) or len(platforms) != 1:
        raise InputError(f"device must be 'cpu', 'gpu', or JAX devices of one platform, not {device!r}.")
    return devices


def _devices_of_platform(platform: str) -> list[jax.Device]:
    if platform not in _PLATFORMS:
        raise InputError(unknown_name("device", platform, _PLATFORMS))
    try:
        return list(jax.local_devices(backend=platform))
    except RuntimeError as error:
        present = ", ".join(sorted({one.platform for one in jax.local_devices()}))
        raise InputError(
            f"JAX finds no {platform.upper()} here, only: {present}. For an NVIDIA GPU, install basinscope with its "
            "'cuda' extra and check the driver. Or leave the device out, to use what there is."
        ) from error
