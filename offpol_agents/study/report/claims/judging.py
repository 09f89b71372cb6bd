"""Judge the claims that a sweep's results bear on, and find the settings that need more runs."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from offpol_agents.study.report import labels
from offpol_agents.study.report.claims import catalog, grids, intervals, language
from offpol_agents.study.report.claims.evidence import Evidence, look_multiples
from offpol_agents.study.report.claims.intervals import Interval, Judgement
from offpol_agents.study.report.claims.language import Claim
from offpol_agents.study.sweeps.results import Results


class Finding(NamedTuple):
    """The outcome of testing one claim.

    Attributes:
        claim: the claim.
        values: the name of each of its learners, with the value of the quantity for it.
        runs: the number of runs that the verdict rests on.
        interval: the confidence interval for the ratio, the difference or the one value, if the runs give one.
        verdict: `intervals.HOLDS`, `intervals.FAILS` or `intervals.UNDECIDED`.
        other_reading: the finding with the paper's second step sizes read as α_h, if the study ran that.
    """

    claim: Claim
    values: list[tuple[str, float]]
    runs: int
    interval: Interval | None
    verdict: str
    other_reading: "Finding | None" = None


def _judge_best_settings(evidence: Evidence, claim: Claim, rows: list[pd.Series]) -> tuple[list[float], Judgement]:
    """Return each learner's quantity and the judgement, from fresh runs of the best settings in `rows`."""
    quantity = claim.measure.quantity
    score_name = "auc" if quantity == language.AREA else "final"
    transform = intervals.squared_deviations if quantity == language.VARIANCE else np.asarray
    samples = [evidence.fresh_scores(row.name, score_name) for row in rows]
    looks = [rows[0]["runs"] * multiple for multiple in look_multiples(evidence.results)]
    numerator = samples[0]
    denominator = samples[1] if len(samples) == 2 else np.ones(len(numerator))  # one learner's value is its ratio to 1
    judgement = intervals.judge(numerator, denominator, claim.allowed, looks, transform)
    values = [float(transform(sample[: judgement.runs]).mean()) for sample in samples]
    return values, judgement


def _judge(evidence: Evidence, claim: Claim) -> Finding | None:
    """Test one claim, or return None if the results don't bear on it."""
    rows = evidence.best_rows(claim)
    if not rows:
        return None
    if claim.measure.quantity in language.OF_BEST_SETTING:
        values, judgement = _judge_best_settings(evidence, claim, rows)
    else:
        learner_grids = []
        for row in rows:
            grid = evidence.grid_scores(row.name, claim.measure.criterion)
            if grid is None:
                return None
            learner_grids.append(grid)
        values, judgement = grids.judge(claim, learner_grids)
    names = [labels.series_name(evidence.results, row) for row in rows]
    return Finding(claim, list(zip(names, values, strict=True)), judgement.runs, judgement.interval, judgement.verdict)


def findings(results: Results) -> list[Finding]:
    """Test the paper's claims on a sweep's results.

    Args:
        results: a finished sweep or study.

    Returns:
        A finding for each claim whose built-in learners were swept on its task as the paper ran it, in the catalog's
        order.
    """
    evidence = Evidence(results)
    all_findings = []
    for claim in catalog.citations():
        finding = _judge(evidence, claim)
        if finding is None:
            continue
        alpha_h_claim = catalog.under_alpha_h(claim)
        if alpha_h_claim is not None:
            finding = finding._replace(other_reading=_judge(evidence, alpha_h_claim))
        all_findings.append(finding)
    return all_findings


def undecided_rows(results: Results) -> set[int]:
    """Find the best settings for which more runs could decide a claim.

    A claim with no interval is left out, since no number of runs would undo one that diverged.

    Args:
        results: the study's results so far.

    Returns:
        The settings' indices in `results.summary` or `results.baselines`.
    """
    claims = [claim for claim in catalog.citations() if claim.measure.quantity in language.OF_BEST_SETTING]
    alpha_h_claims = [claim for claim in map(catalog.under_alpha_h, claims) if claim is not None]
    evidence = Evidence(results)
    row_indices: set[int] = set()
    for claim in claims + alpha_h_claims:
        finding = _judge(evidence, claim)
        if finding is not None and finding.verdict == intervals.UNDECIDED and finding.interval is not None:
            row_indices.update(int(row.name) for row in evidence.best_rows(claim))
    return row_indices
