"""The HTML report. The folder cannot be called `report`: importing it would hide the function `basinscope.report`.

May import `sweeps` and the modules at the top of `basinscope`. Start with `page`.
"""
