"""The reader of XPPAUT's .ode files. XPPAUT's source settles what a file means.

May import `models` and the rest of `models.formats`. Start with `reader`. The text is cut into statements (`lines`,
`old_format`, `arrays`), which are sorted into `declarations` and compiled (`compiler`, `tables`, `networks`, `noise`).
"""
