"""Published and generated systems on which basinscope's labels are judged against an independent solver.

Only `labelling` imports basinscope. The reference reads the equations for itself, so they share no code.
See docs/corpus.md.
"""
