"""The checks that a model-based estimate must pass, whichever model it comes from."""

import functools
from typing import NamedTuple

import numpy as np

from offpol_agents.diagnostics.ratio_moments import RatioMoments
from offpol_agents.evaluation import inference
from offpol_agents.evaluation.coverage import Coverage
from offpol_agents.evaluation.diagnostics import propensities, residuals
from offpol_agents.evaluation.diagnostics.markov import MarkovTest
from offpol_agents.evaluation.diagnostics.weights import ratio_doubt, ratios_are_off
from offpol_agents.evaluation.inference import Estimate
from offpol_agents.evaluation.linear import assessment, plan
from offpol_agents.evaluation.linear.fitting import LeastSquares
from offpol_agents.evaluation.linear.visits import coverage_of
from offpol_agents.evaluation.scan.log_scan import LogScan
from offpol_agents.evaluation.scan.sample import EpisodeSample
from offpol_agents.evaluation.scan.steps import importance_ratios, in_chunks
from offpol_agents.evaluation.weights.importance_weights import ImportanceWeights
from offpol_gym.checks import Array

_AGREEMENT_CONFIDENCE = 0.999
_CHUNK_ROWS = 8192

MARKOV = (
    "The observations are Markov: each holds all that the next step depends on, and all that the behavior acted on."
)


class Visits(NamedTuple):
    """A rough estimate of one target policy's discounted visits, which needs no model of the values."""

    weights: Array  # (n,): the marginalised importance weights of the sample's steps, each times its own ratio
    coverage: Coverage | None
    doubts: list[str]  # reasons to doubt that the log covers the target


class ModelChecks:
    """The checks that the models share. They run on the scan's sample, and each is computed on first use.

    Attributes:
        markov_doubts: maps each prediction whose Markov test has run to its doubts, which are empty if it passed.
        markov_z: maps the same predictions to the z-score of the test's strongest finding.
    """

    def __init__(self, scan: LogScan, weights: ImportanceWeights) -> None:
        self._scan = scan
        self._weights = weights
        self.markov_doubts: dict[int, list[str]] = {}
        self.markov_z: dict[int, float] = {}

    @functools.cached_property
    def visits(self) -> list[Visits]:
        """Each target policy's visits, from the marginalised importance weights of a rough LSTD fit."""
        scan = self._scan
        steps = self._weights.sample.steps
        fitted = LeastSquares(scan, plan.for_marginal_weights(scan), steps)
        all_fits = fitted.fits()
        visits = []
        for k, (fits, step_residuals) in enumerate(zip(all_fits, fitted.residuals(all_fits, 0, steps), strict=True)):
            coverage = coverage_of(scan, fits, k)
            context = assessment.AssessmentContext.of(fitted, fits, coverage, k)
            doubts = list(assessment.coverage_doubts(fits, context, assessment.unaccounted_mass(fits)))
            visits.append(Visits(step_residuals.weights, coverage, doubts))
        return visits

    @functools.cached_property
    def _markov_test(self) -> MarkovTest:
        scan = self._scan
        steps = scan.sample.steps
        if scan.table is not None:
            cells = scan.table.indices(steps.piece.obs)
        else:
            kernels = plan.coarse_basis(scan, 1)
            cells = np.concatenate([kernels(chunk.piece.obs).argmax(1) for chunk in in_chunks(steps, _CHUNK_ROWS)])
        available = None if scan.availability is None else scan.availability.available
        return MarkovTest(scan.sample, cells, scan.table is not None, available)

    def test_markov(self, k: int, errors: Array, weights: Array) -> list[str]:
        """Run the Markov test for one prediction, unless it has run already, and return its doubts.

        Args:
            k: the prediction's index.
            errors: a model's TD errors on the sample.
            weights: the sample's marginalised importance weights.
        """
        if k not in self.markov_doubts:
            exceeds_rounding = np.abs(errors).max() > assessment.ROUNDING * self._scan.returns[k].size
            finding = self._markov_test.strongest(errors, weights) if exceeds_rounding else None
            self.markov_z[k] = finding.z if finding else 0.0
            self.markov_doubts[k] = [finding.doubt()] if finding and self._markov_test.rejects(finding) else []
        return self.markov_doubts[k]

    def corrections(self, k: int, errors: Array) -> list[residuals.Correction]:
        """Estimate a model's error for prediction `k` from its TD errors on the sample."""
        sample: EpisodeSample = self._weights.sample
        ratios = importance_ratios(sample.steps, k)
        discounts = sample.discounts(k, self._scan.horizon)
        from_starts = self._scan.at is None
        return list(residuals.corrections(sample, self.visits[k].weights, ratios, discounts, errors, from_starts))

    def support_doubts(self, k: int) -> list[str]:
        """Check that the ratios average 1, as they do if the log has the target's actions in every state.

        A model that shares values among states can't see by itself that some states lack those actions.
        """
        if not self._scan.has_countable_actions:
            return []  # a model of such actions may reach a bound that the ratios miss, and has checks of its own
        mean = RatioMoments.of(importance_ratios(self._weights.sample.steps, k)).sample_mean()
        estimated = not self._scan.log.has_probabilities
        is_off = ratios_are_off(mean) and not (estimated and mean.value > 1)
        return [ratio_doubt(mean.value, estimated)] if is_off else self.propensity_doubts(k)

    @functools.cached_property
    def _neighbors(self) -> propensities.Neighbors:
        return propensities.neighbors(self._scan)

    def propensity_doubts(self, k: int) -> list[str]:
        """List reasons to doubt the behavior probabilities, if they were estimated."""
        if self._scan.log.has_probabilities or not self._scan.has_countable_actions:
            return []
        return propensities.doubts(importance_ratios(self._weights.sample.steps, k), self._neighbors)

    def residual_doubts(self, k: int, estimate: Estimate, errors: Array) -> list[str]:
        """Check an estimate whose interval came from the model's own equations against the model's residuals.

        Args:
            k: the prediction's index.
            estimate: the model's estimate.
            errors: the model's TD errors on the sample.
        """
        corrections = self.corrections(k, errors)
        half_width = inference.interval(estimate, 0.95).half_width
        sampled_share = self._scan.sample.size / len(self._scan.log)
        misfit = residuals.misfit_doubts(corrections, estimate.value, half_width)
        return (
            misfit or self.support_doubts(k) or residuals.unconfirmed_doubts(corrections[0], half_width, sampled_share)
        )


def disagreement(model: Estimate, weighted: Estimate) -> list[str]:
    """Doubt a model's value if it differs significantly from one that rests only on the importance weights."""
    gap = inference.difference(model, weighted, _AGREEMENT_CONFIDENCE)
    if gap.low <= 0 <= gap.high:
        return []
    return [
        f"The model gives {model.value:.4g}, and the importance weights {weighted.value:.4g}, too far apart for "
        "chance. The observations are not Markov, the model does not fit, or the behavior probabilities are wrong."
    ]
