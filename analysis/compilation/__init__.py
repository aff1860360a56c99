"""Turning a traced function into fast code, once: for every thread, and through the disk for every later process.

May import `models`. `kernel` compiles and keeps; `scalars` rewrites a small computation for the CPU.
"""
