"""A reader for each kind of model file.

May import `models`. Start with `load`, which picks the reader. A reader of text fills a `draft`, and that becomes the
model.
"""
