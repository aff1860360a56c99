"""Telling one model from another, so that none gets another's compiled code or store.

Two independent tests must both pass. `traces` compares what a field is made of: every operation, constant, rule for a
derivative, and function that it calls back. `behaviour` compares what it does: its rates and derivatives at a few
fixed places. Neither reads the text that JAX prints for a program, which leaves much out.
"""
