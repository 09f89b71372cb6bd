"""Warnings that point at the user's own line, however deep in this project they arise."""

import sys
import warnings

# A call often passes through these on its way from the user's code to ours.
_NOT_THE_USERS = {
    "offpol_gym",
    "offpol_agents",
    "gymnasium",
    "stable_baselines3",
    "sb3_contrib",
    "minari",
    "contextlib",
    "functools",
}


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """`warnings.warn`, attributed to the nearest caller that is the user's code.

    Args:
        message: the text, or a whole warning.
        category: the warning's class, if `message` is text.
    """
    frame = sys._getframe()  # noqa: SLF001 (it is public in all but name)
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
