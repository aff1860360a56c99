"""Turning a traced function into fast code, once: for every thread, and through the disk for every later process.

May import `models`. There are three parts.

- `kernel` compiles and keeps. `keys` names the code, `reuse` finds it again, `moving` takes it to another
  device, and `cache` is its folder on disk.
- `scalars` rewrites a small computation. `apart` takes each operation on arrays apart into a `graph` of scalars,
  `storing` chooses which of those are computed only once, and `elementary` has functions that vectorise.
- `tape` plays a graph that is too large to compile. `taping` writes it down, and `sparse` adds its linear equations.
"""
