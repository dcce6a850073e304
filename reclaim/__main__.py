"""`python -m reclaim` is the `reclaim` command."""

import sys

from reclaim.cli import main

if __name__ == "__main__":
    sys.exit(main())
