"""``python -m pymsmgam``."""

import sys

from pymsmgam.cli import main

if __name__ == "__main__":
    sys.exit(main())
