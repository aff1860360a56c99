"""A reader for each kind of model file.

May import `models`. Start with `load`, which picks the reader. A reader gives an `outline`, and that becomes the model.
The readers of formulas in text reach it by way of a `draft`.
"""
