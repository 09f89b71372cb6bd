"""`Learner.fit`: feed a model the transitions of a log, in order, as if it were learning online."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from offpol_agents import signals
from offpol_agents.core import svrg_saga
from offpol_agents.core.linear_model import LinearModel
from offpol_agents.core.method import ONLY_DENSITIES
from offpol_agents.core.online_model import TransitionSink
from offpol_agents.core.problem import PredictionProblem
from offpol_agents.core.replay_buffer import ReplayBuffer
from offpol_agents.diagnostics.logged_ratios import LogRatioCheck
from offpol_agents.diagnostics.ratios import RatioMonitor
from offpol_agents.features import Encoder, OneHot, Vector
from offpol_gym.checks import Array
from offpol_gym.distributions import log_space
from offpol_gym.predictions import Batched, Prediction, PredictionSet
from offpol_gym.predictions.codes import codes_for
from offpol_gym.predictions.logged_steps import ArrayGVFs, DiscreteGVFs, GVFs, Steps

Predictions = Prediction | PredictionSet | Sequence[Prediction | PredictionSet]
_BATCH_ROWS = 4096  # transitions that are read from the log at once


class LogLike(Protocol):
    """What fitting reads of an `offpol_agents.Log`, which this layer can't import. See there for the members."""

    @property
    def has_probabilities(self) -> bool: ...
    @property
    def discrete(self) -> bool: ...
    @property
    def observation_space(self) -> Any: ...  # a Gymnasium space or None, as is `action_space`
    @property
    def observation_shape(self) -> tuple[int, ...]: ...
    @property
    def observation_names(self) -> tuple[str, ...] | None: ...
    @property
    def observation_columns(self) -> tuple[str, ...]: ...
    @property
    def discrete_actions(self) -> bool: ...
    @property
    def continuous_actions(self) -> bool: ...
    @property
    def action_space(self) -> Any: ...
    @property
    def action_shape(self) -> tuple[int, ...]: ...
    @property
    def action_names(self) -> tuple[str, ...] | None: ...
    @property
    def num_actions(self) -> int | None: ...
    @property
    def first_action(self) -> int: ...
    def pieces(self, rows: int = ...) -> Iterator[Any]: ...


# The episode's number, x, x′, the signals, and whether the episode ended. It is a plain tuple for speed.
_LoggedTransition = tuple[int, Vector, Vector | None, Array, bool]


def fit(model: LinearModel, log: LogLike, predictions: Predictions, passes: int) -> None:
    """Learn from a log. `Learner.fit` describes the arguments."""
    problem = model.problem
    gvfs = _checked_gvfs(model, log, predictions)
    categories = _merged_categories(problem, log)
    encoder = _encoder_for(problem, log)

    # SVRG and SAGA read the log once, into a buffer, and make their passes over that.
    buffer = ReplayBuffer(model) if model.method.needs_log else None
    sink: TransitionSink = model if buffer is None else buffer
    monitor = problem.ratios if buffer is None else RatioMonitor()
    readings = passes if buffer is None else 1
    ratio_check = LogRatioCheck(gvfs)
    for reading in range(readings):
        batches = _batches(gvfs, log, ratio_check if reading == 0 else None)
        transitions = _transitions(sink, problem, encoder, gvfs, batches)
        with model.temporary_streams():
            _learn(sink, problem, transitions, None if log.discrete_actions else monitor)
        problem.categories = categories
    if not monitor.silenced:
        ratio_check.warn(model.method.name)
    if buffer is not None:
        svrg_saga.fit(model, buffer.entries, passes)


def _checked_gvfs(model: LinearModel, log: LogLike, predictions: Predictions) -> GVFs:
    """Check that the model can learn these predictions from this log, and bind them to the log's spaces."""
    if not hasattr(log, "pieces"):
        raise ValueError(f"log must be a Log, as from offpol_agents.read_log or record, got {type(log).__name__}")
    if not log.has_probabilities:
        raise ValueError("a learner needs the log's behavior probabilities, and it has none; evaluate() needs none")
    if log.continuous_actions:
        model.refuse_if_probabilities_needed(ONLY_DENSITIES)
    gvfs = DiscreteGVFs(predictions, log) if log.discrete_actions else ArrayGVFs(predictions, log)
    problem = model.problem
    names_differ = problem.names not in (None, gvfs.names)
    counts_differ = problem.shape is not None and problem.shape[0] != len(gvfs.names)
    if names_differ or counts_differ:
        raise ValueError(f"this learner has the predictions {problem.names or problem.shape}, not {gvfs.names}")
    return gvfs


def _merged_categories(problem: PredictionProblem, log: LogLike) -> dict[str, list[str]]:
    """The names of the observations' and actions' integer codes, in this log and those that were fitted before.

    Each log numbers its own categories, so two logs can give one code to different things. That is refused.
    """
    categories = dict(problem.categories)
    for kind, names in (("observations", log.observation_names), ("actions", log.action_names)):
        shorter, longer = sorted((categories.get(kind, []), list(map(str, names or ()))), key=len)
        if longer[: len(shorter)] != shorter:
            raise ValueError(
                f"this log numbers its {kind} differently from the log that the learner was fitted to. Read it with "
                f"{kind}={categories[kind]!s:.300}"
            )
        categories[kind] = longer
    return categories


def _encoder_for(problem: PredictionProblem, log: LogLike) -> Encoder:
    """The learner's encoder, or a one-hot one if it has no features and the log's observations are discrete."""
    encoder = problem.encoder
    if encoder.features is None and log.discrete:
        encoder = Encoder(encoder.one_hot or _one_hot(log))
    encoder.space = log.observation_space
    encoder.shape = log.observation_shape
    if log.observation_names:  # so that `predict` gives the features a code too
        encoder.codes |= codes_for("observation", log.observation_names, int(log.observation_space.start))
    return encoder


def _one_hot(log: LogLike) -> OneHot:
    """One-hot features for the log's observation space, or else for the range of its observations and 0."""
    if log.observation_space is not None:
        return OneHot(int(log.observation_space.n), int(log.observation_space.start))
    low = high = 0
    for piece in log.pieces():
        low = min(low, piece.obs.min(), piece.next_obs.min())
        high = max(high, piece.obs.max(), piece.next_obs.max())
    return OneHot(int(high - low + 1), int(low))


def _batches(gvfs: GVFs, log: LogLike, ratio_check: LogRatioCheck | None) -> Iterator[Steps]:
    """Read the log in batches, and evaluate the GVFs' policies, cumulants and discounts on each."""
    for piece in log.pieces(_BATCH_ROWS):
        batch = gvfs.steps(piece, repeats=log.discrete)
        if ratio_check is not None:
            ratio_check.add(batch)
        yield batch


def _transitions(
    sink: TransitionSink, problem: PredictionProblem, encoder: Encoder, gvfs: GVFs, batches: Iterable[Steps]
) -> Iterator[_LoggedTransition]:
    """Encode and check each transition. A new learner gets its shape, encoder and names once the first has passed."""
    for batch in batches:
        piece = batch.piece
        observations = gvfs.as_given(batch.observations)
        rows = zip(batch.obs_index, batch.next_obs_index, piece.episode.tolist(), strict=True)
        with encoder.ahead(observations if isinstance(encoder.features, Batched) else ()):
            for row, (obs_index, next_obs_index, episode) in enumerate(rows):
                terminated = bool(piece.terminated[row])
                obs = observations[obs_index]
                next_obs = None if terminated else observations[next_obs_index]
                step_signals = problem.with_lams(_signals(gvfs, batch, row), obs, next_obs)
                x = encoder(obs, None if problem.shape is None else problem.shape[1])
                x_next = None if terminated else encoder(next_obs, x.size)
                if problem.shape is None:
                    problem.set_shape(sink, len(gvfs.names), x.size)
                problem.encoder = encoder
                problem.names = gvfs.names
                yield episode, x, x_next, step_signals, terminated or bool(piece.truncated[row])


def _signals(gvfs: GVFs, batch: Steps, row: int) -> Array:
    """The signals of one transition in a batch."""
    names = gvfs.names
    obs_index = batch.obs_index[row]
    b = float(batch.piece.behavior_probs[row])
    terminated = bool(batch.piece.terminated[row])
    inputs = {
        "discounts": batch.discounts[:, row],
        "interest": batch.interest[:, obs_index],
        "cumulants": batch.cumulants[:, row],
    }
    if not isinstance(gvfs, ArrayGVFs):
        inputs["target_probs"] = batch.targets[:, obs_index, batch.actions[row]]
        return signals.from_probabilities(inputs, b, terminated, len(names), names)

    log_pi = batch.log_targets[:, row]
    inputs["rho"] = log_space.ratios_from_logs(log_pi, np.log(b))
    step_signals = signals.from_ratios(inputs, terminated, len(names), names)
    if not gvfs.space.continuous:
        step_signals[signals.PI] = np.exp(log_pi)
        step_signals[signals.B] = b
    return step_signals


def _learn(
    sink: TransitionSink,
    problem: PredictionProblem,
    transitions: Iterable[_LoggedTransition],
    monitor: RatioMonitor | None,
) -> None:
    """Feed the sink, with a stream for each episode in progress. Streams are reused, since a new one costs O(d)."""
    stream_of_episode: dict[int, int] = {}
    free_streams: list[int] = []
    for episode, x, x_next, step_signals, ended in transitions:
        if episode not in stream_of_episode:
            stream_of_episode[episode] = free_streams.pop() if free_streams else len(stream_of_episode)
        stream = stream_of_episode[episode]
        sink.learn(stream, x, x_next, step_signals)
        if monitor is not None:
            monitor.observe(step_signals, problem.learner_name, problem.names)
        if ended:
            del stream_of_episode[episode]
            free_streams.append(stream)
            sink.reset(stream)
