"""The `offpol` command."""

from offpol_agents.cli.parser import main

__all__ = ["main"]
