"""Write a table of results as CSV, in which every name stays text and stays in its cell."""

import pandas as pd

from offpol_gym.rendering.escaping import printable


def to_csv(table: pd.DataFrame) -> bytes:
    """Convert a table to CSV in UTF-8, without its index."""
    escaped = table.assign(**{column: table[column].map(_escape_formula) for column in ("env", "learner")})
    escaped = escaped.rename(columns=_escape_formula)
    # The writer quotes a cell with a carriage return only if its own lines end in one. So they do, and are then
    # changed back in the segments that lie outside quotes, which are the even ones.
    segments = escaped.to_csv(index=False, lineterminator="\r\n").split('"')
    segments[::2] = [unquoted.replace("\r\n", "\n") for unquoted in segments[::2]]
    return '"'.join(segments).encode()


def _escape_formula(value: object) -> object:
    """Keep a spreadsheet from running a user's name as a formula."""
    if not isinstance(value, str):
        return value
    text = printable(value, keep="\t\r\n")
    could_be_formula = value.startswith(("\t", "\r")) or value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if could_be_formula else text
