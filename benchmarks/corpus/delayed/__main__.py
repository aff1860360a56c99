"""Judge basinscope's labels on delay equations: python -m benchmarks.corpus.delayed [NAME ...]."""

import sys

from benchmarks.corpus.delayed.judge import MODELS, judged
from benchmarks.corpus.folder import main

if __name__ == "__main__":
    sys.exit(main(__package__, MODELS, judged))
