"""Conserved totals: finding a field's linear conservation laws, and holding each total at a chosen value.

`model` imports this folder. Start with `laws`.
"""
