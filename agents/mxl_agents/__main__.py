import sys

from mxl_agents.cli import main

sys.exit(main())
