"""`python -m ocp_stream` is the `ocp-stream` command."""

import sys

from ocp_stream.cli import main

if __name__ == "__main__":
    sys.exit(main())
