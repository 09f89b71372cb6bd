import sys

from offpol_agents.cli import main

sys.exit(main())
