"""Judge basinscope's labels on maps and on flows with resets: python -m benchmarks.corpus.jumping [NAME ...]."""

import sys

from benchmarks.corpus.folder import main
from benchmarks.corpus.jumping.judge import MODELS, judged

if __name__ == "__main__":
    sys.exit(main(__package__, MODELS, judged))
