"""The `offpol` command.

`parser` defines the commands and their flags, and `dispatch` runs the chosen one. `arguments` converts what is typed
to Python values, and `building` makes envs and learners from them. The commands themselves are in `inspecting`,
`running`, `watching`, `playing`, `sweeping` and `evaluating`.
"""

from offpol_agents.cli.dispatch import main

__all__ = ["main"]
