"""`python -m safe_shield` runs the command."""

import sys

from safe_shield.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
