"""Doubts and assumptions that come from the log itself, whichever estimator is used."""

from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation.scan.log_scan import LogScan
from offpol_agents.logs.schema import action_masks

_MAX_FALSE_STARTS = 0.01  # of the episodes
_NEGLIGIBLE_PROBABILITY = 1e-6


class Remarks(NamedTuple):
    doubts: list[str]
    assumptions: list[str]


def on_log(scan: LogScan, k: int) -> Remarks:
    """What bears on any policy's value for the cumulant of prediction `k`, the logged policy's too."""
    found = Remarks([], [])
    for warning in scan.log.warnings:
        starts_matter = scan.at is None and warning.false_starts > _MAX_FALSE_STARTS * scan.survey.episodes
        sentence = f"Reading the log gave a warning: {warning}."
        (found.doubts if warning.changes_values or starts_matter else found.assumptions).append(sentence)
    if scan.survey.cumulants.largest[k] == 0:
        found.doubts.append(
            "The cumulant is 0 on every step, so the log shows nothing of it. Log more, or check the cumulant."
        )
    return found


def on_mask(scan: LogScan, k: int) -> Remarks:
    """Whether the policy of prediction `k` keeps to the log's action mask."""
    if scan.availability is None and action_masks.column_names(scan.sample.steps.piece.info):
        unread = (
            "The log's action_mask was not checked, since it does not hold a 0 or a 1 for each Discrete action. If it "
            "means something else, leave it out with read_log's info=."
        )
        return Remarks([unread], [])
    if scan.availability is not None and scan.availability.available is None:
        return Remarks([], ["The log's own actions break its action_mask, so the mask is taken to forbid nothing."])
    return Remarks(_mask_doubts(scan, k), [])


def _mask_doubts(scan: LogScan, k: int) -> list[str]:
    if scan.availability is None or scan.availability.available is None or scan.targets.labels is None:
        return []
    steps = scan.sample.steps
    rows = np.flatnonzero(~scan.availability.available.all(1) & (scan.sample.ages < (scan.horizon or np.inf)))
    forbidden = steps.targets[k, steps.obs_index[rows]] * ~scan.availability.available[rows]
    affected = np.count_nonzero(forbidden.sum(1) > _NEGLIGIBLE_PROBABILITY)
    if not affected:
        return []
    action = scan.targets.labels[forbidden.sum(0).argmax()]
    share = affected / scan.sample.size
    return [
        f"The target policy can take an action that action_mask marks as unavailable, above all action {action!r}, in "
        f"{f'{share:.0%}' if share >= 0.01 else 'under 1%'} of the steps. The log can't say what it would do then. Put "
        "the mask in the observation, and give a policy that follows it."
    ]
