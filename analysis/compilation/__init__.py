"""Compiling a function once: for every thread of a process, and through the disk for every later process.

May import `models`. Start with `kernel`.
"""
