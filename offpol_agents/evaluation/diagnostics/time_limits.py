"""Notice when a value with no horizon is not the return of the log's time-limited episodes."""

import numpy as np

from offpol_agents.evaluation import inference
from offpol_agents.evaluation.inference import Estimate
from offpol_agents.evaluation.scan.log_scan import LogScan

_NEGLIGIBLE_SHARE = 0.001
_LARGE_SHARE = 0.1


def usual_limit(scan: LogScan) -> int | None:
    """Return the median length of the truncated episodes, or None unless most of several episodes were truncated."""
    statistics = scan.statistics
    if statistics.episodes < 2 or 2 * statistics.truncated <= statistics.episodes:
        return None
    piece = scan.sample.steps.piece
    lengths = scan.sample.ages[piece.truncated & ~piece.terminated] + 1
    lengths = lengths[lengths <= statistics.longest]
    return int(np.median(lengths)) if len(lengths) else statistics.longest


def is_notable(change: float, estimate: Estimate, confidence: float) -> bool:
    """Decide whether a change in the value stands out from its sampling error, or is large regardless of that."""
    sampling_error = inference.interval(estimate._replace(bias_bound=0.0, must_cover=None), confidence).half_width
    size = abs(estimate.value)
    return change > np.clip(sampling_error, _NEGLIGIBLE_SHARE * size, max(_LARGE_SHARE * size, sampling_error / 2))


def message(scan: LogScan, limit: int, limited_value: float | None) -> str:
    """Write the message for a time `limit` that changes the answer. `limited_value` estimates the return within it."""
    within = "" if limited_value is None else f", which is about {limited_value:.4g}"
    truncated_share = scan.statistics.truncated / scan.statistics.episodes
    return (
        f"{truncated_share:.0%} of the episodes were cut short, typically after {limit:,} "
        "steps, and this value counts what would have followed, as if there were no time limit. For the return within "
        f"the limit{within}, pass horizon={limit}. If you mean no limit, pass horizon=inf."
    )
