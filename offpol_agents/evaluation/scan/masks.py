"""Read a log's `action_mask` column, which says which actions were available."""

import re
from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation.scan.sample import EpisodeSample
from offpol_agents.evaluation.scan.steps import Flags
from offpol_agents.logs.log import Piece
from offpol_agents.logs.schema import action_masks

_MAX_VIOLATIONS = 0.01  # the share of logged actions that a mask may rule out by mistake


def masks_of(piece: Piece, actions: int) -> Flags | None:
    """Return each row's mask as (n, A) flags, or None if it can't be read. A missing entry allows its action."""
    columns = [piece.info[name] for name in action_masks.column_names(piece.info)]
    if len(columns) == 1 and columns[0].dtype.kind in "OU" and columns[0].ndim == 1:
        columns = [_parse_text_masks(columns[0], actions)]
    if not columns or any(column.dtype.kind not in "biuf" for column in columns):
        return None
    table = np.hstack([column.reshape(len(column), -1) for column in columns]).astype(np.float64)
    is_mask = table.shape[1] == actions and np.isin(table[~np.isnan(table)], (0, 1)).all()
    return table != 0 if is_mask else None


def _parse_text_masks(cells: np.ndarray, actions: int) -> np.ndarray:
    """Parse cells such as "[1, 0]" or "True False". An empty cell gives NaN, and an unreadable one gives -1."""
    spellings = {"1": 1, "1.0": 1, "1.": 1, "true": 1, "0": 0, "0.0": 0, "0.": 0, "false": 0}
    texts, inverse = np.unique(cells.astype(str), return_inverse=True)
    table = np.full((len(texts), actions), -1.0)
    for row, text in zip(table, texts, strict=True):
        entries = [spellings.get(token, -1) for token in re.findall(r"[\w.]+", text.lower())]
        if len(entries) == actions or text in ("", "None", "nan"):
            row[:] = entries if len(entries) == actions else np.nan
    return table[inverse]


class Availability(NamedTuple):
    """Which actions were available in each step, once the mask is aligned with the logged actions."""

    available: Flags | None  # (n, A), for each sampled step, or None if the logged policy ignores the mask
    describes_own_row: bool  # if false, a row's mask is for its next state, as in the `info` of Gymnasium's `step`


def availability(sample: EpisodeSample, actions: int) -> Availability | None:
    """Decide whether a row's mask is for its state or its next state, by which reading the logged actions obey.

    It returns None if the log has no readable mask. `actions` is the number of actions, which must be countable.
    """
    same_row = masks_of(sample.steps.piece, actions)
    if same_row is None:
        return None
    previous_row = np.roll(same_row, 1, axis=0) | ~sample.follows[:, None]
    rows = np.arange(sample.size)
    same_row_violations = np.mean(~same_row[rows, sample.steps.actions])
    previous_row_violations = np.mean(~previous_row[rows, sample.steps.actions]) if sample.follows.any() else 1.0
    if min(same_row_violations, previous_row_violations) > _MAX_VIOLATIONS:
        return Availability(None, describes_own_row=False)
    describes_own_row = same_row_violations <= previous_row_violations
    return Availability(same_row if describes_own_row else previous_row, bool(describes_own_row))
