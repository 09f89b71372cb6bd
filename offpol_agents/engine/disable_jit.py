"""The switch that turns compiling off, so that breakpoints and `print` work inside a rule."""

import os

VARIABLE = "OFFPOL_DISABLE_JIT"


def compiling_is_off() -> bool:
    """Whether the environment variable is set, to anything but "" or "0"."""
    return os.environ.get(VARIABLE, "") not in ("", "0")
