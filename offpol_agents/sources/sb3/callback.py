"""The callback that learns beside a training model."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from offpol_agents.core.learner import Learner
from offpol_agents.core.method import method_of
from offpol_agents.core.saving import npz_format, snapshot
from offpol_agents.diagnostics.categories import uncovered
from offpol_agents.features import OneHot
from offpol_agents.sources.consistency.step_records import Outcome, same_action
from offpol_agents.sources.env_handle import EnvHandle
from offpol_agents.sources.learner_mixin import OPTIONS, LearnerMixin, attach_learner
from offpol_agents.sources.sb3 import discrete_policies
from offpol_agents.sources.sb3.base_callback import CHECK_EVERY, StepCallback
from offpol_agents.sources.sb3.choices import Choices
from offpol_agents.sources.sb3.statistics import Statistics
from offpol_agents.sources.sb3.vec_env_recorder import EnvState, StepResult, VecEnvRecorder
from offpol_agents.sources.sb3.vec_wrappers import vec_layers

_QUEUE = 128  # updates in a row cost half as much as between PyTorch calls, which empty the processor's caches
_UNCOVERED_RHO = 1000.0
_UNCOVERED_CHECKS = (5, 100)  # warn at this many failures among that many checks


class _Queued(NamedTuple):
    """One step of all the copies."""

    choices: Callable[[], Choices]
    received: list[Any]  # the actions, as the envs got them
    moves: list[StepResult]
    places: list[EnvState]


class _Copies:
    def __init__(self, base: Any) -> None:
        self._base = base

    def __call__(self, name: str) -> list[Any]:
        return self._base.get_attr(name) if all(self._base.env_method("has_wrapper_attr", name)) else [None]


def _host(env: Any) -> EnvHandle:
    base = env.unwrapped
    name = "".join(f"<{type(layer).__name__}" for layer in vec_layers(env)) + base.env_method("__str__", indices=0)[0]
    return EnvHandle(base.observation_space, base.action_space, _Copies(base), name)


class PredictionCallback(LearnerMixin, StepCallback):
    """Learns predictions while a model trains, from the probability or density with which it chose each action.

    It sees the envs' own observations, beneath `VecNormalize` or `VecFrameStack`, and leaves training as it
    would have been. It logs `offpol/value_error` (where there is a task), `offpol/td_error`,
    `offpol/rho_mean` and `offpol/rho_max`.

    Args:
        learner: a learner class, such as `offpol_agents.ETD`.
        **arguments: that class's arguments, such as `alpha`, `lam` and `features`.
    """

    _done_with_steps = "PredictionCallback has learned from"

    def __init__(self, learner: Any, *, verbose: int = 0, **arguments: Any) -> None:
        StepCallback.__init__(self, verbose)
        self._method, self._arguments = method_of(learner), arguments
        if "verbose" in self._method.defaults and verbose:
            raise ValueError("verbose= is the callback's own, so the rule's parameter of that name can't be set here")
        self._method.check({name: value for name, value in arguments.items() if name not in OPTIONS})
        self._loaded: tuple[Learner, npz_format.Snapshot] | None = None  # a file loaded before there is an env
        self._before: list[EnvState] = []  # where the envs stood before this step
        self._queue: list[_Queued] = []
        self._statistics = Statistics()
        self._coverage: deque[Any] = deque(maxlen=_UNCOVERED_CHECKS[1])

    @property
    def learner(self) -> Learner:
        """The `Learner` inside, with its `params`, `steps` and `task`."""
        if self._loaded is not None:
            return self._loaded[0]
        if self._tap is None:
            raise ValueError("the callback has no weights yet: pass it to model.learn(), or load() a file")
        self._learn_queued()
        self._check_share_followed()
        return self._learner

    def load(self, path: str | os.PathLike[str]) -> None:
        """Continue from a saved file, with its parameters. A file that doesn't fit changes nothing."""
        if self._tap is not None:
            self.learner.load(path)
        else:
            saved = npz_format.read(path, npz_format.Expected(self._method.name, None, None))
            learner = self._learner_for(saved)
            snapshot.restore(learner.core, saved)
            self._loaded, self._arguments = (learner, saved), {**self._arguments, **learner.params}
        self._clock = None

    def _learner_for(self, saved: npz_format.Snapshot) -> Learner:
        """With no env yet, the file stands in for it: for ABTD's defaults, and for one-hot features."""
        given = {name: value for name, value in self._arguments.items() if name != "behavior"}
        with npz_format.interpreting(saved.origin):
            stored = saved.header["params"]
            psi = {name: stored.get(name, 1.0) for name in ("psi_0", "psi_max") if name in self._method.defaults}
            if given.get("features") is None and saved.header["one_hot"]:
                given["features"] = OneHot(*map(int, saved.header["one_hot"]))
        return Learner(self._method, **{**psi, **given})

    def _attach(self) -> None:
        learner, feeder = attach_learner(self._method, _host(self.training_env), **self._arguments)
        if self._loaded is not None:
            snapshot.restore(learner.core, self._loaded[1])
        elif self._tap is not None and self.learner.core.problem.shape:  # the same predictions, on other envs
            snapshot.restore(learner.core, snapshot.take(self.learner.core))
        self._learner = learner
        self._feeder = feeder
        self._loaded = None

    def _catch_up(self, tap: VecEnvRecorder, resume: bool) -> None:
        """Start from wherever the envs are. `resume` keeps loaded traces that were saved at this very spot."""
        self._learn_queued()
        core = self._learner.core
        for copy in range(self.training_env.num_envs):
            place, here = tap.places[copy] if tap.places else None, core.problem.positions.get(copy)
            if place is None:
                self._feeder.abandon(copy)
            elif (
                place.fresh or not resume or here is None or not np.array_equal(here.x, core.problem.encode(place.obs))
            ):
                self._feeder.begin(copy, place.obs, place.info, seeded=True)
        self._before = tap.places

    def _follow(self, tap: VecEnvRecorder, choices: Callable[[], Choices]) -> None:
        feeder, copies = self._feeder, range(len(tap.moves))
        if self.n_calls % CHECK_EVERY == 0 and isinstance(self._actions, range) and self._before:
            self._check_coverage()
        self._queue.append(_Queued(choices, tap.actions, tap.moves, tap.places))
        if feeder.checks.records.due(tap.rewards):
            restarted = [place.fresh for place in tap.places]
            feeder.checks.compare_records(list(map(Outcome, copies, tap.actions, tap.rewards, restarted)))
        if len(self._queue) * len(copies) >= _QUEUE or feeder.behavior is not None:
            self._learn_queued()
        self._before = tap.places

    def _learn_queued(self) -> None:
        """In order, and before the model trains or anyone reads the weights, so the delay can't be seen."""
        queue, self._queue, core = self._queue, [], self._learner.core
        try:
            choices = [queued.choices() for queued in queue]  # cheaper in a row, like the updates
            with core.problem.encoder.ahead([move.obs for queued in queue for move in queued.moves]):
                for queued, chosen in zip(queue, choices, strict=True):
                    self._learn_from(queued, chosen)
        except BaseException:
            core.streams.clear()  # the envs have moved on unseen
            core.problem.positions.clear()
            raise

    def _learn_from(self, queued: _Queued, chosen: Choices) -> None:
        feeder = self._feeder
        unchanged = all(map(same_action, chosen.sent, queued.received))
        if not unchanged:
            feeder.checks.warn_changed_actions()
        if chosen.unverified is not None and feeder.behavior is None:  # a subclass may explore in its own way
            feeder.checks.test_choice(chosen.unverified, chosen.actions[0])
        actions = chosen.actions if unchanged else queued.received
        for copy, (move, place) in enumerate(zip(queued.moves, queued.places, strict=True)):
            b = chosen.chosen_with[copy] if feeder.behavior is None else None
            if step := feeder.advance(copy, actions[copy], move.obs, move.terminated, move.truncated, move.info, b):
                self._statistics.add(self._learner, step)
            if place.fresh:
                feeder.begin(copy, place.obs, place.info)

    def _on_training_end(self) -> None:
        self._learn_queued()
        self._check_share_followed()

    def _check_coverage(self) -> None:
        """The taken action says nothing of those never taken, so now and then ask for all of them."""
        targets = np.array([place.info["target_policies"] for place in self._before])
        failed = uncovered(
            targets, discrete_policies.latest_distributions(self.model, self.locals)[:, None], _UNCOVERED_RHO
        )
        self._coverage.extend(failed)
        if failed.any():
            for k in np.flatnonzero(np.sum(self._coverage, 0) >= _UNCOVERED_CHECKS[0])[:1]:
                self._feeder.checks.warn_uncovered(
                    int(k), f"now (almost) never takes, with ρ of {_UNCOVERED_RHO:g} or more,"
                )

    def _on_rollout_end(self) -> None:
        for name, value in self._statistics.summary(self.learner).items():
            self.logger.record(f"offpol/{name}", value)
