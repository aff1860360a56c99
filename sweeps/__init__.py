"""Many parameter points and starts, and the datasets that hold the results.

May import `models` and `analysis`. The folders import in this order: planning, store, running, api. `layout`, which
names a dataset's variables, serves them all. Start with `api.sweep`.
"""
