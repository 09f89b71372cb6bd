"""A log's `action_mask` column, which says which actions were available."""

import re
from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation.scan.sample import EpisodeSample
from offpol_agents.evaluation.scan.steps import Flags
from offpol_agents.logs.log import Piece
from offpol_agents.logs.schema import action_masks

_MAX_VIOLATIONS = 0.01  # the share of logged actions that a mask may rule out by mistake


def masks_of(piece: Piece, actions: int) -> Flags | None:
    """(n, A): the mask as it stands in each row, or None if it can't be read. A missing entry allows its action."""
    columns = [piece.info[name] for name in action_masks.column_names(piece.info)]
    if len(columns) == 1 and columns[0].dtype.kind in "OU" and columns[0].ndim == 1:
        columns = [_parsed(columns[0], actions)]
    if not columns or any(column.dtype.kind not in "biuf" for column in columns):
        return None
    table = np.hstack([column.reshape(len(column), -1) for column in columns]).astype(np.float64)
    is_mask = table.shape[1] == actions and np.isin(table[~np.isnan(table)], (0, 1)).all()
    return table != 0 if is_mask else None


def _parsed(cells: np.ndarray, actions: int) -> np.ndarray:
    """From cells such as "[1, 0]" or "True False". One that can't be read gives -1."""
    words = {"1": 1, "1.0": 1, "1.": 1, "true": 1, "0": 0, "0.0": 0, "0.": 0, "false": 0}
    different, which = np.unique(cells.astype(str), return_inverse=True)
    table = np.full((len(different), actions), -1.0)
    for row, text in zip(table, different, strict=True):
        entries = [words.get(word, -1) for word in re.findall(r"[\w.]+", text.lower())]
        if len(entries) == actions or text in ("", "None", "nan"):
            row[:] = entries if len(entries) == actions else np.nan
    return table[which]


class Availability(NamedTuple):
    """What the mask means, judging by the logged actions."""

    available: Flags | None  # (n, A), for each sampled step; None if the logged policy ignores the mask
    describes_own_row: bool  # or else the next state, as in the `info` from Gymnasium's `step`


def availability(sample: EpisodeSample, actions: int) -> Availability | None:
    """None if the log has no mask that can be read. It needs actions that can be counted."""
    own = masks_of(sample.steps.piece, actions)
    if own is None:
        return None
    previous = np.roll(own, 1, axis=0) | ~sample.follows[:, None]
    rows = np.arange(sample.size)
    own_violations = np.mean(~own[rows, sample.steps.actions])
    previous_violations = np.mean(~previous[rows, sample.steps.actions]) if sample.follows.any() else 1.0
    if min(own_violations, previous_violations) > _MAX_VIOLATIONS:
        return Availability(None, describes_own_row=False)
    describes_own_row = own_violations <= previous_violations
    return Availability(own if describes_own_row else previous, bool(describes_own_row))
