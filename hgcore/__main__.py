"""`python -m hgcore`."""

import sys

from hgcore.cli import main

if __name__ == "__main__":
    sys.exit(main())
