"""What a model is, and the catalogue.

Imports nothing else of basinscope. Start with `model`; `system` is the same model as the numerical code sees it.
"""
