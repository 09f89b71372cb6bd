"""Find the settings and the runs that a claim is about, among a sweep's results."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from offpol_agents.study.report import labels
from offpol_agents.study.report.claims.grids import GridScores
from offpol_agents.study.report.claims.language import Claim, LearnerSpec
from offpol_agents.study.sweeps import paper
from offpol_agents.study.sweeps.grid import PAPER_GRID
from offpol_agents.study.sweeps.results import CRITERIA, SERIES_COLUMNS, Results, trace_parameter
from offpol_gym.checks import Array

# Only these learners are affected by whether a retreat ends Collision's episode. For the others, ρ = 0 hides it.
AFFECTED_BY_RETREATS = ("AltLifeTD", "HTD")


class _BestKey(NamedTuple):
    experiment: str
    criterion: str
    learner: LearnerSpec


def look_multiples(results: Results) -> list[int]:
    """Return the numbers of fresh runs at which claims are tested, as multiples of an experiment's runs."""
    return results.manifest["request"].get("looks", [1])


def _is_paper_learner(results: Results, row: pd.Series) -> bool:
    """Return whether a row is of the learner that the paper means. A cap on ρ changes what VTrace predicts."""
    caps_rho = math.isfinite(row.get("rho_bar", math.inf))
    return set(labels.variants(results, row)) <= {"partial"} and not caps_rho


def _follows_paper_protocol(experiment: dict[str, Any]) -> bool:
    """Return whether an experiment measured the value error on a built-in task, with the paper's kind of features."""
    if experiment["env"] == paper.COLLISION and not experiment["features_follow_seed"]:
        return False  # the paper draws new features for each run
    return experiment["metric"] == "value_error" and labels.ran_built_in_task(experiment)


def _covers_paper_grid(settings: pd.DataFrame) -> bool:
    """Return whether the settings have the paper's step sizes, and half or more of its values of other parameters."""
    has_alpha_h = "alpha_h" in settings and settings["alpha_h"].notna().any()
    paper_values = {"alpha_h" if has_alpha_h else "eta": PAPER_GRID["eta"], "beta": PAPER_GRID["beta"]}
    for column, expected in paper_values.items():
        swept = set(settings[column].dropna())
        if swept and not (swept <= set(expected) and 2 * len(swept) >= len(expected)):
            return False
    return set(settings["alpha"]) == set(PAPER_GRID["alpha"])


def _index_best_settings(results: Results) -> dict[_BestKey, pd.Series]:
    """Find the best setting of each learner that a claim could name, including least squares."""
    best = {}
    for criterion in CRITERIA:
        # The rows go from worst to best, so that of those with the same key, the best is kept.
        table = pd.concat([results.best(criterion), results.baselines]).sort_values(criterion, ascending=False)
        for row_lam, (_, row) in zip(trace_parameter(table), table.iterrows(), strict=True):
            if not _is_paper_learner(results, row):
                continue
            correction = "partial" if row["correction"] == "partial" else "full"
            for lam in (row_lam, None):  # None stands for the best λ
                best[_BestKey(row["experiment"], criterion, LearnerSpec(row["learner"], lam, correction))] = row
    return best


class Evidence:
    """The part of a sweep's results that bears on the paper: its learners, on its tasks, run as it ran them.

    Attributes:
        results: all of the results.
        fresh_scores: `_fresh_scores`, cached because many claims share a setting.
        grid_scores: `_grid_scores`, cached likewise.
    """

    def __init__(self, results: Results) -> None:
        self.results = results
        self.fresh_scores = functools.cache(self._fresh_scores)
        self.grid_scores = functools.cache(self._grid_scores)
        self._experiments = list(filter(_follows_paper_protocol, results.manifest["request"]["experiments"]))
        self._best = _index_best_settings(results)
        self._series_ids = results.summary.groupby(SERIES_COLUMNS, dropna=False).ngroup()

    def best_rows(self, claim: Claim) -> list[pd.Series]:
        """Return the best setting of each of a claim's learners, or an empty list if any of them is missing."""
        experiment = self._experiment(claim)
        if experiment is None:
            return []
        depends_on_retreats = any(learner.name in AFFECTED_BY_RETREATS for learner in claim.learners)
        if depends_on_retreats and not labels.ran_paper_task(experiment):
            return []
        keys = [_BestKey(experiment["name"], claim.measure.criterion, learner) for learner in claim.learners]
        if not all(key in self._best for key in keys):
            return []
        return [self._best[key] for key in keys]

    def _experiment(self, claim: Claim) -> dict[str, Any] | None:
        """Return the manifest's entry for the experiment that a claim is about, if it was run."""
        for experiment in self._experiments:
            side_name = experiment["name"] if experiment["name"] in paper.SIDE_EXPERIMENTS else None
            if experiment["env"] == claim.env and side_name == claim.experiment:
                return experiment
        return None

    def _fresh_scores(self, row_index: int, criterion: str) -> Array:
        """Return a best setting's score in each run that played no part in choosing it.

        Those are its reruns, and then any runs that the study added. Least squares is not chosen among settings, so its
        own runs take the place of reruns.
        """
        results = self.results
        fresh_index = row_index if row_index in results.baselines.index else results.rerun(row_index).name
        [rerun_scores] = results.score_matrix([fresh_index], criterion)
        added_scores = results.added[criterion].to_numpy()[results.added["source"].to_numpy() == row_index]
        return np.concatenate([rerun_scores, added_scores])

    def _grid_scores(self, row_index: int, criterion: str) -> GridScores | None:
        """Return the scores of a row's whole series, or None if too little of the paper's grid was swept."""
        settings = self.results.summary[self._series_ids == self._series_ids[row_index]]
        if not _covers_paper_grid(settings):
            return None
        return GridScores(
            scores=self.results.score_matrix(settings.index, criterion),
            alpha=settings["alpha"].to_numpy(),
            beta=settings["beta"].to_numpy(),
            initial_error=self.results.initial_error(row_index),
        )
