"""basinscope beside other ways to label the same starts. docs/speed.md gives the method."""
