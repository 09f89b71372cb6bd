"""The rule behind `estimator="auto"`: the estimator with the fewest assumptions that the log supports."""

import numpy as np

from offpol_agents.evaluation import inference
from offpol_agents.evaluation.candidates import Candidates, Options
from offpol_agents.evaluation.estimator_names import MODEL_ESTIMATORS
from offpol_agents.evaluation.estimators.lstd import TabularFQE
from offpol_agents.evaluation.scan.log_scan import LogScan
from offpol_agents.evaluation.scan.sample import EpisodeSample
from offpol_agents.evaluation.scan.states import StateTable

_WELL_VISITED_STEPS = 5
_MAX_SELDOM_VISITED = 0.01  # the share of the target's visits that may go to pairs with fewer steps
_PROBABILITY_ROUNDING = 0.01
_STRONG_HINT_Z = 2.5
_WEAK_HINT_Z = 1.5
_HINT_CONFIDENCE = 0.95
_AFFORDABLE_WIDENING = 2.0


def choose(scan: LogScan, options: Options, candidates: Candidates, k: int) -> str:
    """Choose the estimator for prediction `k`: the first trusted one in order of preference, or else the best guess.

    Args:
        scan: the log and the predictions.
        options: the user's features and model, which affect the order.
        candidates: the estimates to choose among.
        k: the prediction's index.

    Returns:
        The estimator's name.
    """
    models = _models_in_order(options, candidates, k)
    if "dr" not in candidates.estimates:
        order = models
    elif scan.is_one_step and scan.has_countable_actions and scan.table is None and options.features is None:
        return "dr"  # where the weights fall short in one step, nothing can check a model either
    elif scan.log.has_probabilities:
        order = [*models[:1], "dr", *models] if _table_is_best(scan, options, candidates, k) else ["dr", *models]
    elif options.features is not None or (not scan.has_countable_actions and "lstd" in models):
        order = models  # LSTD weighs such actions by the same estimated ratios, and checks more
    else:
        order = [*models, "dr"] if candidates.is_tabular else ["dr", *models]
    for name in order:
        if not candidates.estimates[name][k].doubts:
            return name
    has_hidden_state = bool(candidates.checks.markov_doubts.get(k))
    return "dr" if has_hidden_state and "dr" in order else models[0]


def why_not_others(candidates: Candidates, chosen: str, k: int) -> list[str]:
    """Explain, for an untrusted answer by `chosen`, why the other kind of estimator could not answer instead."""
    if chosen == "dr":
        other = "A model"
        doubts = candidates.checks.markov_doubts[k]
    elif "dr" in candidates.estimates and not candidates.diagnoses[k].estimated:
        other = "Importance sampling"
        doubts = candidates.estimates["dr"][k].doubts
    else:
        return []
    new_doubts = [doubt for doubt in doubts if doubt not in candidates.estimates[chosen][k].doubts]
    return [f"{other} can't answer either. {doubt}" for doubt in new_doubts[:1]]


def model_for_predicting(scan: LogScan, options: Options, candidates: Candidates, chosen: str) -> str:
    """Name the model that `Evaluation.predict` uses for a prediction whose answer came from the estimator `chosen`."""
    if options.estimator in MODEL_ESTIMATORS:
        return options.estimator
    if options.features is None and isinstance(candidates.models["fqe"], TabularFQE):
        return "fqe"  # other states may have unseen actions, even if the answer met none
    if chosen in MODEL_ESTIMATORS:
        return chosen
    has_better_regressor = options.model is not None or (options.features is None and scan.is_one_step)
    return "fqe" if has_better_regressor or "lstd" not in candidates.models else "lstd"


def _models_in_order(options: Options, candidates: Candidates, k: int) -> list[str]:
    """List the model-based estimators that may answer for prediction `k`, the preferred one first."""
    fqe = candidates.models["fqe"]
    if isinstance(fqe, TabularFQE) and options.features is None:
        return ["fqe" if fqe.imputes(k) else "lstd"]
    if "lstd" not in candidates.models:
        return ["fqe"]
    return ["lstd"] if options.model is None else ["fqe", "lstd"]


def _table_is_best(scan: LogScan, options: Options, candidates: Candidates, k: int) -> bool:
    """Decide whether to prefer a table to the doubly robust estimator.

    A well-filled table is unbiased and has the narrower interval, unless the behavior acted on more than the state.
    """
    table = candidates.models["fqe"]
    if not isinstance(table, TabularFQE) or options.features is not None or scan.table is None:
        return False
    coverage = table.coverages[k]
    assert coverage is not None
    is_well_visited = coverage.share_with_fewer_steps_than(_WELL_VISITED_STEPS) <= _MAX_SELDOM_VISITED
    if not is_well_visited or _hints_at_hidden_state(candidates, k):
        return False
    return _behavior_depends_on_state_alone(scan.sample, scan.table)


def _hints_at_hidden_state(candidates: Candidates, k: int) -> bool:
    """Look for weak evidence of a hidden state, which can pass the Markov test and still bias a table.

    Since "dr" can answer instead, less evidence will do, and less still if its interval is not much wider.
    """
    table = candidates.estimates["fqe"][k]
    doubly_robust = candidates.estimates["dr"][k]
    gap = inference.difference(table, doubly_robust, _HINT_CONFIDENCE)
    table_width = inference.interval(table, _HINT_CONFIDENCE).half_width
    doubly_robust_width = inference.interval(doubly_robust, _HINT_CONFIDENCE).half_width
    if doubly_robust_width > _AFFORDABLE_WIDENING * table_width:
        return candidates.checks.markov_z[k] > _STRONG_HINT_Z
    return candidates.checks.markov_z[k] > _WEAK_HINT_Z or not gap.low <= 0 <= gap.high


def _behavior_depends_on_state_alone(sample: EpisodeSample, table: StateTable) -> bool:
    """Check that every logged step with the same state and action has the same behavior probability."""
    steps = sample.steps
    pairs = steps.actions * table.size + table.indices(steps.observations)[steps.obs_index]
    probability_by_pair = np.zeros(pairs.max() + 1)
    probability_by_pair[pairs] = steps.piece.behavior_probs
    return np.allclose(steps.piece.behavior_probs, probability_by_pair[pairs], rtol=_PROBABILITY_ROUNDING, atol=0)
