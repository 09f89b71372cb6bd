"""Leave out the rows that people put around a table's data: units below the names, and totals at the foot."""

import numpy as np
import pyarrow as pa

from offpol_agents.logs.messages import warn
from offpol_agents.logs.rows import Column
from offpol_agents.logs.schema import cells, number_parsing
from offpol_agents.logs.schema.cells import Block
from offpol_agents.logs.schema.number_parsing import is_text, matches, normalize_cells, to_numpy

_SAMPLED_ROWS = 50
_MAX_SUMMARY_ROWS = 5
_MIN_DATA_ROWS = 2
_SUMMARY_WORD = (
    r"^((grand|overall) )?(totals?|totale|totaal|sum|summe|somme|suma|gesamt(summe|ergebnis)?|total g[eé]n[eé]ral|"
    r"average|avg|mean|mittelwert|moyenne|count)\s*:?$"
)
_FLAG = r"^(true|false|yes|no|wahr|falsch|vrai|faux)$"


def without_margin_rows(block: Block, all_text: bool) -> Block:
    """Return a whole table without its row of units and its rows of totals, with a `LogWarning` for each.

    Args:
        block: the table, with no empty rows.
        all_text: whether its format has no types. If it has, a column that only such a row made text gets its own back.
    """
    # Names may be empty or repeated, so the columns go by their positions here.
    numbered = block._replace(table=block.table.rename_columns(list(map(str, range(block.table.num_columns)))))
    num_rows = block.table.num_rows
    stop = num_rows
    while stop > max(_MIN_DATA_ROWS, num_rows - _MAX_SUMMARY_ROWS) and _is_summary(_slice(numbered, 0, stop)):
        stop -= 1
    start = int(stop > _MIN_DATA_ROWS and _is_units(_slice(numbered, 0, min(stop, _SAMPLED_ROWS))))
    margins = {**dict.fromkeys(range(start), "units"), **dict.fromkeys(range(stop, num_rows), "totals")}
    if not margins:
        return block
    for row, kind in margins.items():
        shown = [value for column in block.table.columns if (value := column[row].as_py()) not in (None, "")]
        warn(f"{block.origin.row(row)} is taken for a row of {kind}, and left out: {shown!r:.80}", changes_values=False)

    data = _slice(numbered, start, stop)
    columns = data.table.columns
    if not all_text:
        for k, name in enumerate(data.table.column_names):
            margin_cells = numbered.column(name).take(list(margins))
            if is_text(margin_cells.type) and _is_word(margin_cells).any() and _holds_values(data, name):
                columns[k] = pa.array(data.info_values(name, infer_type=True))
    return data._replace(table=pa.table(columns, names=block.table.column_names))


def _slice(block: Block, start: int, stop: int) -> Block:
    return block._replace(table=block.table[start:stop], origin=block.origin.subset(np.arange(start, stop)))


def _is_word(text: pa.Array) -> Column:
    """Return whether each cell holds something, and that is no number, flag or list of numbers."""
    normalized = normalize_cells(text)
    is_value = number_parsing.look_like_numbers(text) | matches(normalized, _FLAG) | matches(text, cells.VECTOR)
    return to_numpy(normalized.is_valid()) & ~is_value


def _is_empty(block: Block, name: str) -> Column:
    column = block.column(name)
    return to_numpy(normalize_cells(column).is_null() if is_text(column.type) else column.is_null(nan_is_null=True))


def _holds_values(block: Block, name: str) -> bool:
    """Return whether a column has some cells, and no words."""
    column = block.column(name)
    return not _is_empty(block, name).all() and not (is_text(column.type) and _is_word(column).any())


def _is_units(top: Block) -> bool:
    """Return whether the first row has no value in any column of numbers or flags, and has a word in some."""
    first = _slice(top, 0, 1)
    rest = _slice(top, 1, top.table.num_rows)
    num_columns = 0
    has_word = False
    for name in top.table.column_names:
        if _holds_values(rest, name):
            if _holds_values(first, name):
                return False
            num_columns += 1
            has_word = has_word or not _is_empty(first, name)[0]
    return has_word and num_columns > 1  # a word in the only column of numbers is a slip


def _is_summary(block: Block) -> bool:
    """Return whether the last row has a word such as "Total", and can't be a step that happens to have it."""
    num_rows = block.table.num_rows
    last = _slice(block, num_rows - 1, num_rows)
    above = _slice(block, max(0, num_rows - _SAMPLED_ROWS), num_rows - 1)
    names = block.table.column_names
    for name in names:
        if not is_text(last.column(name).type) or not matches(normalize_cells(last.column(name)), _SUMMARY_WORD)[0]:
            continue
        is_summary = matches(normalize_cells(block.column(name)), _SUMMARY_WORD)
        if is_summary[: max(1, num_rows - _MAX_SUMMARY_ROWS)].any():  # it is one of the column's categories
            return False
        has_holes = any(_is_empty(last, other)[0] and not _is_empty(above, other)[0] for other in names)
        # A word in a later column of numbers, in an otherwise full row, is a slip.
        return has_holes or (name == names[0] and _holds_values(_slice(above, 0, 1), name))
    return False
