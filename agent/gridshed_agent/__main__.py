"""`python -m gridshed_agent`."""

import sys

from gridshed_agent.cli import main

sys.exit(main())
