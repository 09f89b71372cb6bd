"""Plain-text tables."""

from collections.abc import Iterable, Sequence

from offpol_gym.rendering.names import printable


def number(value: float, typical: float = 1.0) -> str:
    """Six decimals, unless those would hide a `typical` value or make a long number."""
    return f"{value:.6f}" if abs(value) < 1e6 and not 0 < typical < 1e-3 else f"{value:.3e}"


def print_table(rows: Iterable[Sequence[str]]) -> None:
    table = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        print("  " + "  ".join(map(str.ljust, row, widths)).rstrip())
