"""Doing a sweep: its tasks, their order, and the threads or cluster that run them.

May import `planning` and `store`. Start with `filling`, and then `run`.
"""
