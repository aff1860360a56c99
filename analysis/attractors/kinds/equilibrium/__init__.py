"""Nodes and spirals of a flow. Under strobing, the finder of cycles gives them.

May import the rest of `kinds`. Start with `finder`, then `stable`.
"""
