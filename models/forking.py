"""Noticing that this process was forked from one in which JAX had started.

A fork copies no threads, so JAX would wait for ever for those that it started in the parent.
"""

import os
import sys

from basinscope.models.errors import InputError

_jax_has_lost_its_threads = False


def watch_for_forks() -> None:
    if hasattr(os, "register_at_fork"):  # Windows has no fork
        os.register_at_fork(after_in_child=_note_fork)


def _note_fork() -> None:
    global _jax_has_lost_its_threads
    # JAX's own function for this takes a lock, which a thread of the parent may have held.
    _jax_has_lost_its_threads = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def is_forked() -> bool:
    return _jax_has_lost_its_threads


def refuse_if_forked() -> None:
    if is_forked():
        raise InputError(
            "This process was forked from one that had already used JAX, which would hang here. Start processes with "
            "'spawn', as in multiprocessing.get_context('spawn').Pool(). A sweep uses every core by itself."
        )
