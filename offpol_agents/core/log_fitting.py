"""Feed a learner the steps of a log, as if it had been there."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from offpol_agents import signals
from offpol_agents.core import svrg_saga
from offpol_agents.core.linear_model import LinearModel
from offpol_agents.core.replay_buffer import Tracer
from offpol_agents.core.trace_store import Stream
from offpol_agents.diagnostics.log_ratios import LogRatioCheck
from offpol_agents.features import Encoder, OneHot, Vector
from offpol_agents.rules.base import layout_of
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
    if core.names not in (None, questions.names) or (core.shape and core.shape[0] != count):
        raise ValueError(f"this learner has the predictions {core.names or core.shape}, not {questions.names}")
    words, encoder = _words(core, log), core.encoder
    if encoder.features is None and log.discrete:
        encoder = Encoder(encoder.one_hot or _one_hot(log))
    encoder.space, encoder.shape = log.observation_space, log.observation_shape
    learner = Tracer(core) if core.method.needs_log else core
    audit = LogRatioCheck(questions)
    for index in range(1 if core.method.needs_log else passes):
        pieces = _pieces(questions, log, None if index else audit)
        steps = (step for piece in pieces for step in _steps_of_piece(core, encoder, questions, piece))
        _learn(learner, steps, by_ratios=not log.discrete_actions)
        core.words = words
    if not learner.ratios.silenced:
        audit.warn(core.method.name)
    if isinstance(learner, Tracer):
        svrg_saga.fit(core, learner.held, passes)


def _words(core: LinearModel, log: Any) -> dict[str, list[str]]:
    """A log numbers its words by its own list, so two logs can give one number to different things."""
    words = dict(core.words)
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


class _Episodes:
    """Traces for each episode that is under way. The learner's own streams are left as they were."""

    def __init__(self, core: LinearModel) -> None:
        self._layout = layout_of(core.method.rule)
        self._open: dict[int, Stream] = {}
        self._spare: list[Stream] = []  # a new stream costs as much as there are features

    def stream(self, episode: int) -> Stream:
        if episode not in self._open:
            self._open[episode] = self._spare.pop() if self._spare else Stream(self._layout)
        return self._open[episode]

    def end(self, episode: int) -> None:
        self._spare.append(self._open.pop(episode))
        self._spare[-1].clear()


def _learn(core: LinearModel, steps: Iterator[Step], by_ratios: bool) -> None:
    episodes, learn = _Episodes(core), core.learn_by_ratios if by_ratios else core.learn
    for episode, x, x_next, now, ended in steps:
        learn(episodes.stream(episode), x, x_next, now)
        if ended:
            episodes.end(episode)


def _pieces(questions: GVFs, log: Any, audit: LogRatioCheck | None) -> Iterator[Steps]:
    for piece in log.pieces(_ROWS):
        steps = questions.steps(piece, repeats=log.discrete)
        if audit is not None:
            audit.add(steps)
        yield steps


def _steps_of_piece(core: LinearModel, encoder: Encoder, questions: GVFs, steps: Steps) -> Iterator[Step]:
    """The first one gives a new learner its shape."""
    piece, observations = steps.piece, questions.as_given(steps.observations)
    for row, (here, there, episode) in enumerate(
        zip(steps.obs_index, steps.next_obs_index, piece.episode.tolist(), strict=True)
    ):
        terminated, now = bool(piece.terminated[row]), _signals(questions, steps, row)
        now = core.with_lams(now, observations[here], None if terminated else observations[there])
        x = encoder(observations[here], core.shape and core.shape[1])
        x_next = None if terminated else encoder(observations[there], x.size)
        if core.shape is None:
            core.allocate(len(questions.names), x.size)
        core.encoder, core.names = encoder, questions.names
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
