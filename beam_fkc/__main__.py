"""`python -m beam_fkc` is the `beam-fkc` command."""

import sys

from beam_fkc.cli import main

if __name__ == "__main__":
    sys.exit(main())
