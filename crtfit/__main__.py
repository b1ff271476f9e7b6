"""`python -m crtfit`."""

import sys

from crtfit._cli import main

if __name__ == "__main__":
    sys.exit(main())
