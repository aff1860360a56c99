"""A jitted function whose compiled code is shared between threads and kept on disk."""

import contextlib
import re
import threading
import uuid
from collections.abc import Callable
from typing import Any

import jax

from basinscope.analysis.compilation import cache, keys, reuse
from basinscope.analysis.compilation.reuse import Code

_settings: Any = jax.config  # its attributes are made at run time
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,  # a third less compilation; the loops are vectorised all the same
}
_CUSTOM_CALL = re.compile(r"custom_call @\"?([\w.$]+)")
_KNOWN_CALLS = ("lapack_", "blas_")  # any other, such as a callback, refers to something outside the compiled code


class Kernel:
    """`jax.jit(function)` for JAX's default device, called with positional pytrees of arrays.

    Compiled code is kept under a digest of its program. A shortcut, named without tracing the function, points to it.
    So a later process neither traces nor compiles, and after an upgrade of basinscope it may only trace.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self._jitted = function, jax.jit(function)
        self.trace, self.lower = self._jitted.trace, self._jitted.lower
        self._code: dict[Any, Code] = {}
        self._prepared: set[Any] = set()
        self._lock = threading.Lock()

    def __call__(self, *args: Any) -> Any:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
            return self._jitted(*args)
        return self.compiled(*args)(*args)

    def compiled(self, *args: Any) -> Any:
        """The compiled code for arguments of these shapes and types. A thread that needs it meanwhile waits for it."""
        leaves, structure = jax.tree.flatten(args)
        device, signature = _default_device(), (structure, *map(_form, leaves), _settings.jax_enable_x64)
        if (device, signature) not in self._code:
            with self._lock:
                if (device, signature) not in self._code:
                    self._code[device, signature] = self._find_or_compile(device, signature, args)
        return self._code[device, signature].compiled

    def prepare(self, *args: Any) -> None:
        """Begin to compile on a thread of its own, once, for a call that is likely to come."""
        device, x64 = _default_device(), _settings.jax_enable_x64

        def work() -> None:
            # A failure comes up again in the call, if there is one.
            with contextlib.suppress(Exception), jax.default_device(device), jax.enable_x64(x64):
                self.compiled(*args)

        if device not in self._prepared:
            self._prepared.add(device)
            threading.Thread(target=work, name="basinscope-compile").start()

    def _find_or_compile(self, device: Any, signature: Any, args: Any) -> Code:
        options: Any = _CPU_OPTIONS if device.platform == "cpu" else {}
        target = keys.target(device), options, signature
        has_disk = cache.folder() is not None
        systems = keys.systems_in(self.function)
        known = keys.of_function(self.function)
        shortcut = known and keys.digest(known, target)
        if shortcut and (code := reuse.find_by_shortcut(shortcut, device, systems)):
            return code
        traced = self.trace(*args)
        lowered = traced.lower()
        text = lowered.as_text()
        calls = set(_CUSTOM_CALL.findall(text))
        if not all(call.startswith(_KNOWN_CALLS) for call in calls):
            return Code(compiled=lowered.compile(options), behaviours=())
        program = keys.digest(keys.of_program(text, traced.jaxpr), lowered.out_tree, target)
        if (code := reuse.find(program, device, systems)) is None:
            compiled = lowered.compile(options | _past_jax_cache() if has_disk else options)
            code = Code(compiled=compiled, behaviours=tuple(system.observer.own for system in systems))
            reuse.keep(program, code, uses_lapack=bool(calls))
        if shortcut:
            reuse.keep_shortcut(shortcut, program, code)
        return code


def _default_device() -> Any:
    chosen = _settings.jax_default_device
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _form(leaf: Any) -> Any:
    return (leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else type(leaf)


def _past_jax_cache() -> dict[str, str]:
    """An option that changes nothing, except that JAX's own disk cache cannot answer.

    On a CPU, code that was loaded is serialised without its functions, which shows only when the copy is run.
    """
    return {"xla_disable_hlo_passes": f"none-{uuid.uuid4().hex}"} if _settings.jax_compilation_cache_dir else {}
