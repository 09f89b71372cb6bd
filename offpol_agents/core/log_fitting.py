"""Feed a learner the steps of a log, as if it had been there."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from offpol_agents import signals
from offpol_agents.core import svrg_saga
from offpol_agents.core.linear_model import LinearModel
from offpol_agents.core.online_model import TransitionSink
from offpol_agents.core.problem import PredictionProblem
from offpol_agents.core.replay_buffer import ReplayBuffer
from offpol_agents.diagnostics.log_ratios import LogRatioCheck
from offpol_agents.diagnostics.ratios import RatioMonitor
from offpol_agents.features import Encoder, OneHot, Vector
from offpol_gym.checks import Array
from offpol_gym.distributions import binding
from offpol_gym.predictions.logged_steps import ArrayGVFs, DiscreteGVFs, GVFs, Steps

_ROWS = 4096
Step = tuple[int, Vector, Vector | None, Array, bool]  # the episode, x, x′, the signals, and whether it ended


def fit(core: LinearModel, log: Any, predictions: Any, passes: int) -> None:
    if not hasattr(log, "pieces"):
        raise ValueError(f"log must be a Log, as from offpol_agents.read_log or record, got {type(log).__name__}")
    if not log.has_probabilities:
        raise ValueError("a learner needs the log's behavior probabilities, and it has none; evaluate() needs none")
    if log.continuous_actions:
        core.refuse_if_probabilities_needed("and Box actions have only densities")
    questions = DiscreteGVFs(predictions, log) if log.discrete_actions else ArrayGVFs(predictions, log)
    count = len(questions.names)
    if core.problem.names not in (None, questions.names) or (core.problem.shape and core.problem.shape[0] != count):
        raise ValueError(
            f"this learner has the predictions {core.problem.names or core.problem.shape}, not {questions.names}"
        )
    words, encoder = _words(core, log), core.problem.encoder
    if encoder.features is None and log.discrete:
        encoder = Encoder(encoder.one_hot or _one_hot(log))
    encoder.space, encoder.shape = log.observation_space, log.observation_shape
    buffer = ReplayBuffer(core) if core.method.needs_log else None
    sink = buffer or core
    ratios = RatioMonitor() if buffer else core.problem.ratios
    audit = LogRatioCheck(questions)
    for index in range(1 if buffer else passes):
        pieces = _pieces(questions, log, None if index else audit)
        steps = (step for piece in pieces for step in _steps_of_piece(sink, core.problem, encoder, questions, piece))
        with core.temporary_streams():
            _learn(sink, core.problem, steps, None if log.discrete_actions else ratios)
        core.problem.categories = words
    if not ratios.silenced:
        audit.warn(core.method.name)
    if buffer:
        svrg_saga.fit(core, buffer.entries, passes)


def _words(core: LinearModel, log: Any) -> dict[str, list[str]]:
    """A log numbers its words by its own list, so two logs can give one number to different things."""
    words = dict(core.problem.categories)
    for kind, names in (("observations", log.observation_names), ("actions", log.action_names)):
        shorter, longer = sorted((words.get(kind, []), list(map(str, names or ()))), key=len)
        if longer[: len(shorter)] != shorter:
            raise ValueError(
                f"this log numbers its {kind} otherwise than the one that the learner was fitted to. Read it with "
                f"{kind}={words[kind]!s:.300}"
            )
        words[kind] = longer
    return words


def _one_hot(log: Any) -> OneHot:
    if log.observation_space is not None:
        return OneHot(int(log.observation_space.n), int(log.observation_space.start))
    low = high = 0
    for piece in log.pieces():
        low = min(low, piece.obs.min(), piece.next_obs.min())
        high = max(high, piece.obs.max(), piece.next_obs.max())
    return OneHot(int(high - low + 1), int(low))


def _learn(
    sink: TransitionSink, problem: PredictionProblem, steps: Iterator[Step], ratios: RatioMonitor | None
) -> None:
    """Each episode that is under way gets a stream. Those are reused, since a new one costs as much as the features."""
    streams: dict[int, int] = {}  # by episode
    free: list[int] = []
    for episode, x, x_next, now, ended in steps:
        if episode not in streams:
            streams[episode] = free.pop() if free else len(streams)
        sink.learn(streams[episode], x, x_next, now)
        if ratios is not None:
            ratios.observe(now, problem.learner_name, problem.names)
        if ended:
            free.append(streams.pop(episode))
            sink.reset(free[-1])


def _pieces(questions: GVFs, log: Any, audit: LogRatioCheck | None) -> Iterator[Steps]:
    for piece in log.pieces(_ROWS):
        steps = questions.steps(piece, repeats=log.discrete)
        if audit is not None:
            audit.add(steps)
        yield steps


def _steps_of_piece(
    sink: TransitionSink, problem: PredictionProblem, encoder: Encoder, questions: GVFs, steps: Steps
) -> Iterator[Step]:
    """The first one gives a new learner its shape."""
    piece, observations = steps.piece, questions.as_given(steps.observations)
    for row, (here, there, episode) in enumerate(
        zip(steps.obs_index, steps.next_obs_index, piece.episode.tolist(), strict=True)
    ):
        terminated, now = bool(piece.terminated[row]), _signals(questions, steps, row)
        now = problem.with_lams(now, observations[here], None if terminated else observations[there])
        x = encoder(observations[here], problem.shape and problem.shape[1])
        x_next = None if terminated else encoder(observations[there], x.size)
        if problem.shape is None:
            problem.set_shape(sink, len(questions.names), x.size)
        problem.encoder, problem.names = encoder, questions.names
        yield episode, x, x_next, now, terminated or bool(piece.truncated[row])


def _signals(questions: GVFs, steps: Steps, row: int) -> Array:
    here, names = steps.obs_index[row], questions.names
    b, terminated = float(steps.piece.behavior_probs[row]), bool(steps.piece.terminated[row])
    given = {
        "discounts": steps.discounts[:, row],
        "interest": steps.interest[:, here],
        "cumulants": steps.cumulants[:, row],
    }
    if not isinstance(questions, ArrayGVFs):
        given["target_probs"] = steps.targets[:, here, steps.actions[row]]
        return signals.table(given, b, terminated, len(names), names)
    log_pi = steps.log_targets[:, row]
    now = signals.of_ratios(given | {"rho": binding.ratios(log_pi, np.log(b))}, terminated, len(names), names)
    if not questions.space.continuous:
        now[signals.PI], now[signals.B] = np.exp(log_pi), b
    return now
