"""Run the `offpol` command as `python -m offpol_agents.cli`."""

import sys

from offpol_agents.cli import main

sys.exit(main())
