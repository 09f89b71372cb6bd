"""Fit a plan's models to a log, with one pass for their equations and one for the evidence."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation.linear import equations, evidence, solving
from offpol_agents.evaluation.linear.bases import Kernels, Table
from offpol_agents.evaluation.linear.equations import AllEquations, Equations, LinearSpec
from offpol_agents.evaluation.linear.evidence import AllEvidence, BalanceFunctions, Evidence, Residuals
from offpol_agents.evaluation.linear.plan import Plan
from offpol_agents.evaluation.linear.solving import Solution
from offpol_agents.evaluation.linear.systems import System, system_of
from offpol_agents.evaluation.linear.table import TableSystem
from offpol_agents.evaluation.scan.log_scan import LogScan
from offpol_agents.evaluation.scan.shards import Shard
from offpol_agents.evaluation.scan.steps import in_chunks
from offpol_agents.evaluation.scan.targets import BasisTargets, TargetPolicies
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Steps

_DENSE_ROWS = 2048
_DENSE_NUMBERS = 4_000_000
_MATRIX_NUMBERS = 8_000_000
_RESIDUAL_NUMBERS = 2_000_000


class Fit(NamedTuple):
    """One model, fitted for one prediction."""

    model: LinearSpec
    solution: Solution
    evidence: Evidence


class _StepReader(NamedTuple):
    """Turns a worker's shard into steps, at most `rows` at a time."""

    targets: TargetPolicies
    rows: int
    recurring: bool

    def steps(self, shard: Shard) -> Iterator[Steps]:
        for steps in shard.steps(self.targets, self.rows, self.recurring):
            yield from in_chunks(steps, self.rows)


def _add_up(shard: Shard, reader: _StepReader, models: Sequence[LinearSpec], predictions: range) -> AllEquations:
    return equations.add_up(reader.steps(shard), models, predictions)


def _gather(
    shard: Shard,
    reader: _StepReader,
    models: Sequence[LinearSpec],
    solutions: Sequence[Sequence[Solution]],
    settings: evidence.EvidenceSettings,
) -> AllEvidence:
    return evidence.gather(reader.steps(shard), shard.index, models, solutions, settings)


class LeastSquares:
    """Sums and solves the LSTD equations of a plan's models.

    Summing takes one pass over the log for each group of predictions whose matrices fit in memory together.

    Args:
        scan: the log and the predictions.
        plan: the models.
        sample: steps to fit to, in place of the whole log.

    Attributes:
        balance: the balance functions, if some model has kernels.
        episodes: how many first states the equations hold.
    """

    def __init__(self, scan: LogScan, plan: Plan, sample: Steps | None = None) -> None:
        self.scan = scan
        self.plan = plan
        self._sample = sample
        self.episodes = scan.statistics.episodes if sample is None else int(sample.piece.first.sum())
        has_kernels = any(isinstance(model.basis, Kernels) for model in plan.models)
        self.balance = BalanceFunctions(scan.statistics.sampled_steps.obs) if has_kernels else None

        rows = scan.piece_rows(arrays=0)
        if isinstance(scan.targets, BasisTargets) or not all(isinstance(model.basis, Table) for model in plan.models):
            rows = min(_DENSE_ROWS, max(64, _DENSE_NUMBERS // (scan.num_predictions * scan.targets.num_actions)))
        self._reader = _StepReader(scan.targets, rows, scan.recurring)
        dense_numbers = sum(2 * model.width**2 for model in plan.models if model.basis.dense)
        self._group_size = max(1, _MATRIX_NUMBERS // max(dense_numbers, 1))
        self._latest_group: AllEquations = {}

    def _equations(self, k: int) -> list[Equations]:
        """Return each model's equations for prediction `k`. Only one group is kept, so go through `k` in order."""
        if k not in self._latest_group:
            self._latest_group = {}
            group = range(k, min(k + self._group_size, self.scan.num_predictions))
            if self._sample is None:
                sums = self.scan.shards.reduce(_add_up, equations.merge, self._reader, self.plan.models, group)
            else:
                sums = equations.add_up(in_chunks(self._sample, self._reader.rows), self.plan.models, group)
            self._latest_group = sums
        return self._latest_group[k]

    def fits(self, impute_unseen: bool = False) -> list[list[Fit]]:
        """Solve every model for every prediction, and take a pass over the log for the evidence.

        Args:
            impute_unseen: in a table, give an unseen state-action pair its state's mean value, and not 0.

        Returns:
            The fits, indexed by prediction and then by model.
        """
        models = self.plan.models
        by_prediction = [
            [self.solve(index, k, self.scan.horizon, impute_unseen) for index in range(len(models))]
            for k in range(self.scan.num_predictions)
        ]
        if self._group_size < self.scan.num_predictions:
            self._latest_group = {}  # it is large, and whoever asks next starts from the first group
        solutions = list(zip(*by_prediction, strict=True))
        start_weight = 1 / max(self.episodes, 1) if self.scan.at is None else 0.0
        settings = evidence.EvidenceSettings(self.balance, self.scan.block_length, start_weight)
        if self._sample is None:
            all_evidence = self.scan.shards.reduce(_gather, evidence.merge, self._reader, models, solutions, settings)
        else:
            all_evidence = evidence.gather(in_chunks(self._sample, self._reader.rows), 0, models, solutions, settings)
        return [
            [Fit(model, solutions[index][k], all_evidence[index][k]) for index, model in enumerate(models)]
            for k in range(self.scan.num_predictions)
        ]

    def solve(self, index: int, k: int, horizon: int | None, impute_unseen: bool) -> Solution:
        """Solve one model for one prediction.

        Args:
            index: the model's position in the plan.
            k: the prediction's index.
            horizon: the most steps in a return, or None for no limit.
            impute_unseen: as for `fits`.
        """
        model = self.plan.models[index]
        sums = self._equations(k)[index]
        system: System
        if model.is_action_table:
            system = TableSystem(sums, self.scan.state_policies[k], prior_steps=0.0 if impute_unseen else None)
        else:
            system = system_of(model, sums)
        if self.scan.at is None:
            return solving.solve(system, sums.starts / max(self.episodes, 1), model.copies, horizon)
        queries = self._query_features[index][k]
        solution = solving.solve(system, queries.mean(0), model.copies, horizon)
        answers = queries @ solution.w.T.ravel()
        return solution._replace(draw_variance=float(answers.var() / max(len(answers) - 1, 1)))

    @functools.cached_property
    def _query_features(self) -> list[list[Array]]:
        """The (repeats, width) mean features of the states in `at=`, indexed by model and then by prediction.

        There is one row for each independent draw of the target's actions.
        """
        at = self.scan.at
        targets = self.scan.targets
        assert at is not None
        repeated = targets.repeated_targets(at) if isinstance(targets, BasisTargets) else targets.targets(at)[:, None]
        policies = list(repeated)
        by_model = []
        for model in self.plan.models:
            x = model.basis(at)
            by_prediction = []
            for repeats in policies:
                sums = [equations.feature_sum(x, model.shares(policy)) for policy in repeats]
                by_prediction.append(np.array(sums) / len(at))
            by_model.append(by_prediction)
        return by_model

    def residuals(self, fits: Sequence[Sequence[Fit]], index: int, steps: Steps) -> Iterator[Residuals]:
        """Yield each prediction's residuals on some steps.

        Args:
            fits: the result of the method `fits`.
            index: the position in the plan of the model to use.
            steps: the steps.
        """
        model = self.plan.models[index]
        if not model.basis.dense and model.action_basis is None:
            x = model.basis(steps.observations)
            for k, by_model in enumerate(fits):
                yield evidence.residuals(by_model[index].solution, equations.terms_of(model, steps, k), x, steps, k)
            return
        group_size = max(1, _RESIDUAL_NUMBERS // (len(Residuals._fields) * len(steps.obs_index)))
        for first in range(0, len(fits), group_size):
            parts: dict[int, list[Residuals]] = {k: [] for k in range(first, min(first + group_size, len(fits)))}
            for chunk in in_chunks(steps, self._reader.rows):
                x = model.basis(chunk.observations)
                for k, chunks in parts.items():
                    terms = equations.terms_of(model, chunk, k)
                    chunks.append(evidence.residuals(fits[k][index].solution, terms, x, chunk, k))
            for chunks in parts.values():
                yield Residuals(*map(np.concatenate, zip(*chunks, strict=True)))
