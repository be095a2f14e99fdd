"""`python -m jaxoutage`, the same as the `jaxoutage` command."""

import sys

from jaxoutage._cli import main

if __name__ == "__main__":
    sys.exit(main())
