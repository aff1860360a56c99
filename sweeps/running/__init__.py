"""Doing a sweep: its tasks, their order, and the threads or cluster that run them.

May import `planning` and `store`. Start with `filling`, which decides what a store needs, and then `run`.

- The stages of a run, as tasks: `labelling`, `seeding` and `tracking`, whose links `identity` turns into numbers.
- What tasks work with and leave behind: `tasks`, `record_names`, `blocks` and `links`.
- When and where they run: `schedule`, `workers` and `cluster`. `progress` shows how far they are.
- Stores that are damaged or old: `mending`, `early` and `spot_check`.
"""
