"""Advancing many orbits at once: the two compiled loops, and the coordinates that they work in.

The loops know no kind of system. They ask a stepper, as `steppers` describes it, to advance one orbit by one step.
`runner` cuts the work into calls, and gives each to `on_cpu` or `on_gpu`.

May import `compilation`, `models` and the modules at the top of `analysis`. Start with `legs`, then `lanes`.
"""
