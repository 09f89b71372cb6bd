"""Doubts and assumptions that come from the log itself, whichever estimator is used."""

from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation.scan.log_scan import LogScan
from offpol_agents.logs.schema import action_masks

_MAX_FALSE_STARTS = 0.01  # the share of the episodes whose first row may not be a true start
_NEGLIGIBLE_PROBABILITY = 1e-6


class Caveats(NamedTuple):
    """Sentences to add to an estimate's doubts and to its assumptions."""

    doubts: list[str]
    assumptions: list[str]


def log_caveats(scan: LogScan, k: int) -> Caveats:
    """List the caveats that hold for any policy's value of prediction `k`'s cumulant, the logged policy's too."""
    caveats = Caveats([], [])
    for warning in scan.log.warnings:
        starts_matter = scan.at is None and warning.false_starts > _MAX_FALSE_STARTS * scan.statistics.episodes
        sentence = f"Reading the log gave a warning: {warning}."
        if warning.changes_values or starts_matter:
            caveats.doubts.append(sentence)
        else:
            caveats.assumptions.append(sentence)
    if scan.statistics.cumulants.largest[k] == 0:
        caveats.doubts.append(
            "The cumulant is 0 on every step, so the log shows nothing of it. Log more, or check the cumulant."
        )
    return caveats


def mask_caveats(scan: LogScan, k: int) -> Caveats:
    """Check that the target policy of prediction `k` keeps to the log's action mask."""
    if scan.availability is None and action_masks.column_names(scan.sample.steps.piece.info):
        unread = (
            "The log's action_mask was not checked, since it does not hold a 0 or a 1 for each Discrete action. If it "
            "means something else, leave it out with read_log's info=."
        )
        return Caveats(doubts=[unread], assumptions=[])
    if scan.availability is not None and scan.availability.available is None:
        ignored = "The log's own actions break its action_mask, so the mask is taken to forbid nothing."
        return Caveats(doubts=[], assumptions=[ignored])
    return Caveats(doubts=_mask_doubts(scan, k), assumptions=[])


def _mask_doubts(scan: LogScan, k: int) -> list[str]:
    if scan.availability is None or scan.availability.available is None or scan.targets.action_labels is None:
        return []
    steps = scan.sample.steps
    rows = np.flatnonzero(~scan.availability.available.all(1) & (scan.sample.ages < (scan.horizon or np.inf)))
    forbidden = steps.targets[k, steps.obs_index[rows]] * ~scan.availability.available[rows]
    affected = np.count_nonzero(forbidden.sum(1) > _NEGLIGIBLE_PROBABILITY)
    if not affected:
        return []
    action = scan.targets.action_labels[forbidden.sum(0).argmax()]
    share = affected / scan.sample.size
    percentage = f"{share:.0%}" if share >= 0.01 else "under 1%"
    return [
        f"The target policy can take an action that action_mask marks as unavailable, above all action {action!r}, in "
        f"{percentage} of the steps. The log can't say what it would do then. Put "
        "the mask in the observation, and give a policy that follows it."
    ]
