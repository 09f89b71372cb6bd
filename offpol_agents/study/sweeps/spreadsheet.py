"""A table as CSV, in which every name stays text and stays in its cell."""

from typing import Any

import pandas as pd

from offpol_gym.rendering.names import printable


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from running a user's name as a formula."""
    if not isinstance(value, str):
        return value
    risky = value.startswith(("\t", "\r")) or value.lstrip().startswith(("=", "+", "-", "@"))
    return ("'" if risky else "") + printable(value, keep="\t\r\n")


def to_csv(table: pd.DataFrame) -> bytes:
    safe = table.assign(**{column: table[column].map(_as_text) for column in ("env", "learner")})
    # The writer quotes a carriage return only if its own lines end in one, so those are removed afterwards.
    pieces = safe.rename(columns=_as_text).to_csv(index=False, lineterminator="\r\n").split('"')
    pieces[::2] = [unquoted.replace("\r\n", "\n") for unquoted in pieces[::2]]
    return '"'.join(pieces).encode()
