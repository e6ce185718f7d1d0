"""The same as `mxl-gym train`."""

import sys

from mxl_agents.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
