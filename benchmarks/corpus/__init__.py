"""Published systems on which basinscope's labels are judged against an independent solver. See docs/corpus.md.

Only `labelling` imports basinscope. The reference reads the equations for itself, so they share no code.
"""
