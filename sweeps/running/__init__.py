"""Doing a sweep: its tasks, their order, and the workers that run them.

May import `planning` and `store`. Start with `filling`, which decides what a store needs, and then `run`.

- The stages of a run, as tasks: `labelling`, `seeding` and `tracking`, whose links `identity` turns into numbers.
- What tasks work with and leave behind: `tasks`, `record_names`, `blocks` and `links`.
- When they run: `schedule`, `order` and `passes`. `progress` shows how far they are.
- Who runs them: `workers`, which are a `cluster` or this `machine`. Its `crew` has threads, and `processes` that are
  `serving` by `messages`.
- Stores that are damaged or old: `mending`, `early` and `spot_check`.
"""
