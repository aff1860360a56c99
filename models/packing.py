"""Pickling with the user's own code included, so that another process needs only what is installed."""

import functools
import os
import pickle
import site
import sys
import sysconfig
import threading
from types import ModuleType
from typing import Any

import cloudpickle

_REGISTRY = threading.RLock()  # cloudpickle has one list, for the process, of the modules that go by value


def packed(content: Any) -> bytes:
    """Pickle `content`, with the functions that it uses and the values that they see now."""
    with _REGISTRY:
        taken = cloudpickle.list_registry_pickle_by_value()
        own = [module for name, module in own_modules().items() if name not in taken]
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        try:
            return bytes(cloudpickle.dumps(content))
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)


def snapshot(content: Any) -> bytes | None:
    """`packed(content)`; None if it holds something that cannot be pickled, such as an open file."""
    try:
        return packed(content)
    except Exception:  # an object's own __reduce__ may raise anything
        return None


def private_copy(content: Any) -> Any:
    """A copy that later changes to the user's variables do not reach; `content` itself if none can be made."""
    return pickle.loads(data) if content and (data := snapshot(content)) else content


def own_modules() -> dict[str, ModuleType]:
    """The imported modules that are the user's own source, and not installed."""
    return {
        name: module
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType
        and _is_own(_source(vars(module)))
        and name == module.__name__
        and name.partition(".")[0] not in ("basinscope", "__main__")
    }


def _source(about: dict[str, Any]) -> str:
    """A module's file. A folder without an __init__.py counts as if it had one."""
    if about.get("__file__") or "__path__" not in about:
        return str(about.get("__file__"))
    folders = getattr(about["__path__"], "_path", ())
    return os.path.join(folders[0], "__init__.py") if folders and os.path.isdir(folders[0]) else ""


def is_installed(path: str) -> bool:
    return os.path.realpath(path).startswith(_installed())


@functools.cache
def _is_own(path: str) -> bool:
    return path.endswith(".py") and not path.startswith(_installed()) and not is_installed(path)


@functools.cache
def _installed() -> tuple[str, ...]:
    folders = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    return tuple({os.path.join(path, "") for folder in folders for path in (folder, os.path.realpath(folder))})
