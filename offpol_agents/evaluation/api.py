"""`evaluate`, the entry point of off-policy evaluation. It loads SciPy and scikit-learn only when it is called."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from offpol_agents.evaluation.result import Evaluation
from offpol_agents.features import Features
from offpol_agents.logs.log import Log
from offpol_gym import Prediction, PredictionSet


def evaluate(
    log: Log,
    predictions: Prediction | PredictionSet | Iterable[Prediction | PredictionSet],
    features: Features | None = None,
    at: Any = None,
    confidence: float = 0.95,
    client: object = None,
    estimator: str = "auto",
    model: object = None,
    horizon: float | None = None,
) -> Evaluation:
    """Off-policy evaluation: estimate each target policy's value from a log, and say whether to trust it.

    Args:
        log: the transitions, from `read_log` or `record`. If it has no behavior probabilities, they are estimated.
        predictions: the general value functions to evaluate: a `Prediction` or a `PredictionSet`, or a list of them.
        features: a function from the observation to a vector, for "lstd". Unless there is a `model`, "dr" fits its
            action values to them too. LSTD's own are one-hot for observations that recur, and otherwise radial basis
            functions.
        at: an observation or a batch, whose mean value is wanted. By default, the episodes' first states. Only a model
            can answer for chosen states, so `estimator` must be "auto", "lstd" or "fqe".
        confidence: the confidence level of the intervals, between 0 and 1.
        client: a `dask.distributed.Client`, or a scheduler's address, on which to read a folder of Parquet files.
        estimator: "is" for per-decision importance sampling, "wis" for its weighted form, "dr" for doubly robust,
            "lstd" for least-squares TD, or "fqe" for fitted Q evaluation. "auto" takes, for each prediction, the one
            with the fewest assumptions that the log supports. Whichever answers, the others run too, as checks.
        model: a scikit-learn regressor for the action values of "dr" and "fqe". By default they use a table for
            observations that recur, and otherwise gradient-boosted trees.
        horizon: sum over at most this many steps, as a time-limited episode does. By default there is no limit, and a
            `HorizonWarning` says if the log's time limit would change the answer. `math.inf` confirms no limit.

    Returns:
        An `Evaluation` with each value, its confidence interval and any reasons for doubt. It also holds the logged
            policy's value, and the answers of the other estimators.
    """
    from offpol_agents.evaluation import pipeline

    request = pipeline.Request(predictions, features, at, confidence, estimator, model, horizon)
    return pipeline.evaluate(log, request, client)
