"""Plain-text tables."""

from collections.abc import Iterable, Sequence


def number(value: float) -> str:
    return f"{value:.6f}" if abs(value) < 1e6 else f"{value:.3e}"


def print_table(rows: Iterable[Sequence[str]]) -> None:
    table = list(rows)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        print("  " + "  ".join(map(str.ljust, row, widths)).rstrip())
