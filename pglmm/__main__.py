"""``python -m pglmm``."""

import sys

from pglmm._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
