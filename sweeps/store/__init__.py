"""The zarr store: its files, arrays and metadata, its manifest, and the records from which a run resumes.

May import `planning`. Start with `store`; docs/store-format.md defines the format.
"""
