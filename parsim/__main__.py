"""This module lets `python -m parsim` stand for the `parsim` command."""

import sys

from parsim.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
