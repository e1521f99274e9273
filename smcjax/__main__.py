"""`python -m smcjax` is the `smcjax` command."""

import sys

from smcjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
