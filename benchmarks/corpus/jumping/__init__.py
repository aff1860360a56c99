"""Maps and flows with resets, judged by NumPy and SciPy. See docs/corpus.md."""
