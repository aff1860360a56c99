"""A jitted function whose compiled code is shared between threads and kept on disk.

For each device and signature, the code is sought in three steps, each slower than the last.

1. By its *shortcut*, a name that is found without tracing the function. So a later process neither traces nor compiles.
2. By its *program*, a digest of what the traced function lowers to. So after an upgrade of basinscope, which changes
   every shortcut, a process may only have to trace.
3. It is compiled, and kept under both names.

A function that holds what `keys` cannot read has no shortcut. Code that calls anything outside itself, other than
LAPACK, BLAS and their like on a GPU, is never kept. Of processes that need the same kernel, only one compiles it.
"""

import contextlib
import re
import threading
import uuid
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
from jax.stages import Compiled

from basinscope.analysis.compilation import cache, keys, reuse
from basinscope.analysis.compilation.keys import Device
from basinscope.analysis.compilation.reuse import Executable
from basinscope.models.system import System

_settings: Any = jax.config  # its attributes are made at run time
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,  # a third less compilation; the loops are vectorised all the same
}
_CUSTOM_CALL = re.compile(r"custom_call @\"?([\w.$]+)")
# Linear algebra on a CPU, on NVIDIA's GPUs and on AMD's. Any other call, such as a callback, refers to this process.
_KNOWN_CALLS = ("lapack_", "blas_", "cusolver_", "cublas_", "cu_lu_", "hipsolver_", "hipblas_", "hip_lu_")

_under_way: list[None] = []  # an entry for each compilation. Threads can share a list without a lock


class _CallSignature(NamedTuple):
    """All that compiled code depends on in a call."""

    structure: Hashable  # of the arguments, as a pytree
    forms: tuple[object, ...]  # of its leaves
    x64: bool


class Kernel:
    """`jax.jit(function)` for JAX's default device, called with positional pytrees of arrays."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._jitted = jax.jit(function)
        # With these two, JAX takes a kernel for a jitted function.
        self.trace = self._jitted.trace
        self.lower = self._jitted.lower
        self._code: dict[tuple[Device, _CallSignature], Executable] = {}
        self._prepared: set[Device] = set()
        self._lock = threading.Lock()

    def __call__(self, *args: Any) -> Any:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
            return self._jitted(*args)
        return self.compiled(*args)(*args)

    def compiled(self, *args: Any) -> Compiled:
        """The compiled code for arguments of these shapes and types. A thread that needs it meanwhile waits for it."""
        device = _default_device()
        signature = _signature(args)
        key = device, signature
        if key not in self._code:
            with self._lock, _counted_as_under_way():
                if key not in self._code:
                    self._code[key] = self._find_or_compile(device, signature, args)
        return self._code[key].compiled

    def prepare(self, *args: Any) -> None:
        """Begin to compile on a thread of its own, once, for a call that is likely to come."""
        # Each thread has its own settings, so these are handed over.
        device = _default_device()
        x64 = _settings.jax_enable_x64

        def work() -> None:
            # A failure comes up again in the call, if there is one.
            with contextlib.suppress(Exception), jax.default_device(device), jax.enable_x64(x64):
                self.compiled(*args)

        if device not in self._prepared:
            self._prepared.add(device)
            threading.Thread(target=work, name="basinscope-compile").start()

    def _find_or_compile(self, device: Device, signature: _CallSignature, args: tuple[Any, ...]) -> Executable:
        target = keys.digest(keys.target(device), _compiler_options(device), signature)
        closure = keys.of_function(self.function)
        if not closure.digest:
            return self._trace_and_compile(device, args, target=target, systems=closure.systems, shortcut=None)
        shortcut = keys.digest(closure.digest, target)
        code = reuse.find_by_shortcut(shortcut, device, closure.systems)
        if code is not None:
            return code
        with cache.one_at_a_time(shortcut):
            code = reuse.find_by_shortcut(shortcut, device, closure.systems)  # another process may have been first
            return code or self._trace_and_compile(
                device, args, target=target, systems=closure.systems, shortcut=shortcut
            )

    def _trace_and_compile(
        self, device: Device, args: tuple[Any, ...], *, target: str, systems: list[System], shortcut: str | None
    ) -> Executable:
        options = _compiler_options(device)
        traced = self.trace(*args)
        lowered = traced.lower()
        text = lowered.as_text()
        if not can_be_kept(text):
            return Executable(compiled=lowered.compile(options), behaviours=())

        program = keys.digest(keys.of_program(text, traced.jaxpr), lowered.out_tree, target)
        code = reuse.find(program, device, systems)
        if code is None:
            compiled = lowered.compile((options | _past_jax_cache()) if reuse.is_serialised_for(device) else options)
            code = Executable(compiled=compiled, behaviours=tuple(system.observer.own for system in systems))
            code = reuse.keep(program, device, code, uses_lapack=bool(_CUSTOM_CALL.search(text)))
        if shortcut:
            reuse.keep_shortcut(shortcut, program, device, code)
        return code


def can_be_kept(lowered_text: str) -> bool:
    return all(call.startswith(_KNOWN_CALLS) for call in _CUSTOM_CALL.findall(lowered_text))


def is_compiling() -> bool:
    """Whether any thread is now finding or compiling a kernel."""
    return bool(_under_way)


@contextlib.contextmanager
def _counted_as_under_way() -> Iterator[None]:
    _under_way.append(None)
    try:
        yield
    finally:
        _under_way.pop()


def _default_device() -> Device:
    chosen = _settings.jax_default_device  # a device, the name of a platform, or None
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _signature(args: tuple[Any, ...]) -> _CallSignature:
    leaves, structure = jax.tree.flatten(args)
    return _CallSignature(structure=structure, forms=tuple(map(_form, leaves)), x64=_settings.jax_enable_x64)


def _form(leaf: Any) -> object:
    return (leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else type(leaf)


def _compiler_options(device: Device) -> dict[str, Any]:
    return _CPU_OPTIONS if device.platform == "cpu" else {}


def _past_jax_cache() -> dict[str, str]:
    """An option that changes nothing, except that JAX's own disk cache cannot answer.

    On a CPU, code that was loaded is serialised without its functions, which shows only when the copy is run.
    """
    if not _settings.jax_compilation_cache_dir:
        return {}
    return {"xla_disable_hlo_passes": f"none-{uuid.uuid4().hex}"}
