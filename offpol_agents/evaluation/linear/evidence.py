"""Each step's part in an LSTD answer, summed into what the interval and the checks need.

With u = A⁻ᵀx₀, the answer is Σ cₜRₜ, where cₜ is the step's weight times u·x. So c is a marginalised importance weight:
the target's discounted visits over the log's. Σ cₜδₜ over an episode is that episode's influence on the answer.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.evaluation.linear.action_checks import ActionEvidence
from offpol_agents.evaluation.linear.bases import Kernels, Matrix, Table
from offpol_agents.evaluation.linear.equations import LinearSpec, StepTerms, terms_of
from offpol_agents.evaluation.linear.solving import Solution
from offpol_agents.evaluation.scan.additive import Additive, sum_by
from offpol_agents.evaluation.scan.episodes import CLUSTERS, clusters_of
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices, Steps

_MAX_BALANCED = 64  # of a wider observation, only this many evenly spaced components are used


@dataclass
class Evidence(Additive):
    """The sums over a log from which one model's interval and checks for one prediction are computed."""

    influences: Array  # (CLUSTERS,): Σ cδ by episode, plus the influence of its first state's value
    step_influences: Array  # the same by step, for a table, whose TD errors are uncorrelated; otherwise empty
    weight: float  # Σ c
    absolute_weight: float  # Σ |c|
    squared_weight: float  # Σ c²
    terminal_mass: float  # Σ c(1 - γ′), which is 1 if the log covers the target
    squared_error: float  # Σ δ², over the steps with weight
    steps: int  # how many steps have weight
    weighted_cumulant: float  # Σ |cR|
    squared_weighted_cumulant: float  # Σ (cR)²
    cell_weights: Array  # (cells, copies): Σ c in each state or kernel; empty for the user's features
    visits: Array  # (cells, copies): the number of steps in each
    flow: Array  # for each balance function g, Σ c(γ′g′ - g)
    squared_flow: Array  # the sum of those terms' squares
    start_balance: Array  # Σ g over the episodes' first states
    actions: Any = 0  # an `ActionEvidence` if the model has an action basis, and otherwise 0, which still adds

    @property
    def unsupported_share(self) -> Array:
        """(cells, 1): the share of the target's actions that are like none in the log. It needs an action basis."""
        return np.where(self.visits > 0, self.actions.uncovered / np.maximum(self.visits, 1e-300), 1.0)


AllEvidence = list[list[Evidence]]  # indexed by model, and then by prediction


class BalanceFunctions:
    """Test functions g for the Bellman flow equations: each component of the observation and its square.

    They are standardised and unbounded, so no bounded feature can imitate them.
    """

    def __init__(self, observations: NDArray[Any]) -> None:
        self._stride = math.ceil(observations[0].size / _MAX_BALANCED)
        points = observations.reshape(len(observations), -1)[:, :: self._stride].astype(np.float64)
        self._mean = points.mean(0)
        self._deviation = np.where(np.ptp(points, axis=0) > 0, points.std(0), np.inf)
        self._square_deviation = np.maximum(np.square((points - self._mean) / self._deviation).std(0), 1)

    def __call__(self, observations: NDArray[Any]) -> Array:
        z = (observations.reshape(len(observations), -1)[:, :: self._stride] - self._mean) / self._deviation
        return np.hstack([z, z * z / self._square_deviation])


class Residuals(NamedTuple):
    """The TD errors and marginalised weights of n steps. With a horizon, values and errors are means over stages."""

    weights: Array  # c
    continuing_weights: Array  # the part of c from before the horizon's last step
    values: Array  # the fitted value of the step's state and action
    errors: Array  # δ
    influences: Array  # cδ


def residuals(solution: Solution, terms: StepTerms, x: Matrix, steps: Steps, k: int) -> Residuals:
    """Compute the TD errors and marginalised importance weights of some steps.

    Args:
        solution: one model's solution for the prediction.
        terms: how the steps enter that model's equations.
        x: the model's features of `steps.observations`.
        steps: the steps.
        k: the prediction's index.
    """
    weights, continuing, values, errors, influences, stage_weights = np.zeros((6, len(steps.obs_index)))
    for stage in solution.stages:
        c = terms.weights * terms.taken(x @ stage.u, steps.obs_index)
        taken = terms.taken(x @ stage.w, steps.obs_index)
        error = steps.cumulants[k] - taken
        if stage.w_next is not None:
            error += steps.discounts[k] * np.vecdot(terms.shares, x @ stage.w_next)[steps.next_obs_index]
            continuing += c
        stage_weight = abs(c) + 1e-100
        weights += c
        influences += c * error
        stage_weights += stage_weight
        values += stage_weight * taken
        errors += stage_weight * error
    return Residuals(weights, continuing, values / stage_weights, errors / stage_weights, influences)


class _Features(NamedTuple):
    """The two kinds of features of some steps' observations."""

    x: Matrix  # the model's features
    g: Array  # the balance functions


class Clusters(NamedTuple):
    """Each step's cluster, when whole episodes are taken to be independent, and when single steps are."""

    by_episode: Indices
    by_step: Indices


class EvidenceSettings(NamedTuple):
    """The settings that the evidence of every model and prediction shares."""

    balance: BalanceFunctions | None  # for the models that have kernels
    block_length: int  # as for `clusters_of`
    start_weight: float  # each first state's weight in the answer, as those are a sample too; 0 for chosen states


def gather(
    all_steps: Iterable[Steps],
    shard: int,
    models: Sequence[LinearSpec],
    solutions: Sequence[Sequence[Solution]],
    settings: EvidenceSettings,
) -> AllEvidence:
    """Sum the evidence over one shard.

    Args:
        all_steps: the shard's steps, in order.
        shard: the shard's index.
        models: the models in the plan.
        solutions: indexed by model, and then by prediction.
        settings: the settings that they share.
    """
    totals: AllEvidence = [[] for _ in models]
    rows_done = 0
    for steps in all_steps:
        rows = rows_done + np.arange(len(steps.obs_index))
        by_episode = clusters_of(steps.piece.episode, rows, shard, settings.block_length)
        clusters = Clusters(by_episode, by_step=(rows + 977 * shard) % CLUSTERS)
        for model, by_prediction, total in zip(models, solutions, totals, strict=True):
            x = model.basis(steps.observations)
            g = np.zeros((x.shape[0], 0))
            if settings.balance is not None and isinstance(model.basis, Kernels):
                g = settings.balance(steps.observations)
            for k, solution in enumerate(by_prediction):
                more = _of_steps(model, solution, steps, k, _Features(x, g), clusters, settings.start_weight)
                if rows_done:
                    total[k] += more
                else:
                    total.append(more)
        rows_done += len(rows)
    return totals


def merge(first: AllEvidence, second: AllEvidence) -> AllEvidence:
    """Add the evidence of two shards."""
    return [[a + b for a, b in zip(*pair, strict=True)] for pair in zip(first, second, strict=True)]


def _of_steps(
    model: LinearSpec,
    solution: Solution,
    steps: Steps,
    k: int,
    features: _Features,
    clusters: Clusters,
    start_weight: float,
) -> Evidence:
    x, g = features
    terms = terms_of(model, steps, k)
    step_residuals = residuals(solution, terms, x, steps, k)
    c = step_residuals.weights
    outflow = step_residuals.continuing_weights * steps.discounts[k]
    first = steps.piece.first
    start_values = np.vecdot(terms.shares, x @ solution.w)[steps.obs_index[first]] - solution.value
    influences = step_residuals.influences.copy()
    influences[first] += start_weight * start_values
    flows = outflow[:, None] * g[steps.next_obs_index] - c[:, None] * g[steps.obs_index]
    counted = terms.weights > 0
    weighted_cumulants = c * steps.cumulants[k]
    by_step = isinstance(model.basis, Table)
    evidence = Evidence(
        influences=sum_by(clusters.by_episode, influences, CLUSTERS),
        step_influences=sum_by(clusters.by_step, influences, CLUSTERS) if by_step else np.zeros(0),
        weight=c.sum(),
        absolute_weight=abs(c).sum(),
        squared_weight=float(c @ c),
        terminal_mass=(c - outflow).sum(),
        squared_error=float(step_residuals.errors**2 @ counted),
        steps=counted.sum(),
        weighted_cumulant=abs(weighted_cumulants).sum(),
        squared_weighted_cumulant=weighted_cumulants @ weighted_cumulants,
        cell_weights=_by_cell(model, steps, terms, x, c),
        visits=_by_cell(model, steps, terms, x, np.ones(len(c))),
        flow=flows.sum(0),
        squared_flow=np.square(flows).sum(0),
        start_balance=g[steps.obs_index[first]].sum(0),
    )
    if model.action_basis is not None:
        compared = model.classifiers[k].compare(steps)
        uncovered = _by_cell(model, steps, terms, x, compared.uncovered.astype(np.float64))
        evidence.actions = ActionEvidence.of(compared, uncovered, c, step_residuals.values, step_residuals.errors)
    return evidence


def _by_cell(model: LinearSpec, steps: Steps, terms: StepTerms, x: Matrix, amounts: Array) -> Array:
    """Sum amounts by cell and action. Of an action basis, only the first term, the constant, counts steps."""
    if not isinstance(model.basis, Table | Kernels):
        return np.zeros((0, model.copies))
    totals = terms.totals(amounts, steps.obs_index)
    return x.T @ (totals if model.action_basis is None else totals[:, :1])
