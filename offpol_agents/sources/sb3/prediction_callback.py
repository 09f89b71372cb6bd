"""The SB3 callback that learns predictions off-policy from a model's training steps."""

from __future__ import annotations

import os
from collections import deque
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnv

from offpol_agents.core.learner import Learner
from offpol_agents.core.method import method_of
from offpol_agents.core.saving import npz_format, snapshot
from offpol_agents.diagnostics.warning_classes import uncovered
from offpol_agents.features import OneHot
from offpol_agents.sources.consistency.step_records import ReceivedStep, same_action
from offpol_agents.sources.env_handle import EnvHandle
from offpol_agents.sources.learner_mixin import SETUP_ARGUMENTS, LearnerClass, LearnerMixin, attach_learner
from offpol_agents.sources.sb3 import discrete_policies
from offpol_agents.sources.sb3.base_callback import CHECK_EVERY, LazyChosenActions, StepCallback
from offpol_agents.sources.sb3.chosen_actions import ChosenActions
from offpol_agents.sources.sb3.statistics import RecentStatistics
from offpol_agents.sources.sb3.vec_env_recorder import EnvState, StepResult, VecEnvRecorder
from offpol_agents.sources.sb3.vec_wrappers import vec_layers

# Updates in a row cost half as much as updates between PyTorch calls, which empty the processor's caches.
_QUEUED_TRANSITIONS = 128

# A target policy counts as not covered once it has an action with so large a ratio in so many of the recent states
# that were checked.
_UNCOVERED_RHO = 1000.0
_UNCOVERED_STATES = 5
_RECENT_STATES = 100


class _QueuedStep(NamedTuple):
    """One step of all the envs, waiting to be learned from."""

    get_chosen: LazyChosenActions
    received_actions: list[Any]  # as the envs got them, beneath any wrappers
    results: list[StepResult]
    next_states: list[EnvState]


class _EarlyLoad(NamedTuple):
    """A file that was loaded before there were any envs."""

    learner: Learner  # answers `predict` and the like until there are
    saved: npz_format.Snapshot


class PredictionCallback(LearnerMixin, StepCallback):
    """A Stable-Baselines3 callback that learns predictions off-policy while a model trains.

    The behavior policy is the model's: each ratio uses the probability or density with which it chose the action.
    The callback sees the envs' own observations, beneath `VecNormalize` or `VecFrameStack`, and leaves training as it
    would have been. It logs `offpol/value_error` (where there is a task), `offpol/td_error`, `offpol/rho_mean` and
    `offpol/rho_max`.

    Args:
        learner: a learner class, such as `offpol_agents.ETD`.
        verbose: the verbosity level that every Stable-Baselines3 callback takes.
        **arguments: the learner class's arguments, such as `alpha`, `lam` and `features`.
    """

    _missed_steps_subject = "PredictionCallback has learned from"

    def __init__(self, learner: LearnerClass, *, verbose: int = 0, **arguments: Any) -> None:
        StepCallback.__init__(self, verbose)
        self._method = method_of(learner)
        self._arguments = arguments
        if "verbose" in self._method.defaults and verbose:
            raise ValueError("verbose= is the callback's own, so the rule's parameter of that name can't be set here")
        self._method.check({name: value for name, value in arguments.items() if name not in SETUP_ARGUMENTS})
        self._early_load: _EarlyLoad | None = None
        self._previous_states: list[EnvState] = []  # where the envs were before the latest step
        self._queue: list[_QueuedStep] = []
        self._statistics = RecentStatistics()
        self._recently_uncovered: deque[NDArray[np.bool_]] = deque(maxlen=_RECENT_STATES)  # K flags for each state

    @property
    def learner(self) -> Learner:
        """The `Learner` inside, with its `params`, `steps` and `task`. It has learned from every step so far."""
        if self._early_load is not None:
            return self._early_load.learner
        if self._recorder is None:
            raise ValueError("the callback has no weights yet: pass it to model.learn(), or load() a file")
        self._learn_queued()
        self._warn_if_steps_missed()
        return self._learner

    def load(self, path: str | os.PathLike[str]) -> None:
        """Continue from a saved learner, with its parameters. A file that doesn't fit changes nothing.

        Args:
            path: a file that `save` wrote. It may be loaded before the callback is passed to `model.learn`.
        """
        if self._recorder is not None:
            self.learner.load(path)
        else:
            saved = npz_format.read(path, npz_format.Expected(self._method.name, None, None))
            learner = self._learner_without_env(saved)
            snapshot.restore(learner.core, saved)
            self._early_load = _EarlyLoad(learner, saved)
            self._arguments = {**self._arguments, **learner.params}
        self._calls_seen = None

    def _learner_without_env(self, saved: npz_format.Snapshot) -> Learner:
        """Make a learner that takes from the file what an env would give: ABTD's ψ, and one-hot features."""
        arguments = {name: value for name, value in self._arguments.items() if name != "behavior"}
        with npz_format.reporting_damage(saved.origin):
            saved_params = saved.header["params"]
            psi = {name: saved_params.get(name, 1.0) for name in ("psi_0", "psi_max") if name in self._method.defaults}
            if arguments.get("features") is None and saved.header["one_hot"]:
                arguments["features"] = OneHot(*map(int, saved.header["one_hot"]))
        return Learner(self._method, **{**psi, **arguments})

    def _attach_to_envs(self) -> None:
        learner, feeder = attach_learner(self._method, _env_handle(self.training_env), **self._arguments)
        if self._early_load is not None:
            snapshot.restore(learner.core, self._early_load.saved)
        elif self._recorder is not None and self.learner.core.problem.shape:  # carry the weights over from other envs
            snapshot.restore(learner.core, snapshot.take(self.learner.core))
        self._learner = learner
        self._feeder = feeder
        self._early_load = None

    def _resynchronize(self, recorder: VecEnvRecorder, may_resume: bool) -> None:
        self._learn_queued()
        for env_index in range(self.training_env.num_envs):
            if not recorder.states:
                self._feeder.abandon(env_index)
                continue
            state = recorder.states[env_index]
            if not (may_resume and self._was_saved_in(env_index, state)):
                self._feeder.begin(env_index, state.obs, state.info, seeded=True)
        self._previous_states = recorder.states

    def _was_saved_in(self, env_index: int, state: EnvState) -> bool:
        """Whether the learner was saved in this very state, in mid-episode, so that its traces still apply."""
        problem = self._learner.core.problem
        position = problem.positions.get(env_index)
        if state.was_reset or position is None:
            return False
        return np.array_equal(position.x, problem.encode(state.obs))

    def _process_step(self, recorder: VecEnvRecorder, get_chosen: LazyChosenActions) -> None:
        feeder = self._feeder
        num_envs = len(recorder.results)
        if self.n_calls % CHECK_EVERY == 0 and isinstance(self._actions, range) and self._previous_states:
            self._check_coverage()
        self._queue.append(_QueuedStep(get_chosen, recorder.actions, recorder.results, recorder.states))
        if feeder.checks.records.due(recorder.rewards):
            was_reset = [state.was_reset for state in recorder.states]
            steps = list(map(ReceivedStep, range(num_envs), recorder.actions, recorder.rewards, was_reset))
            feeder.checks.compare_records(steps)
        # The user's behavior= may change from one step to the next, so it must be called now.
        if len(self._queue) * num_envs >= _QUEUED_TRANSITIONS or feeder.behavior is not None:
            self._learn_queued()
        self._previous_states = recorder.states

    def _learn_queued(self) -> None:
        """Learn from the queued steps, in order.

        This runs before the model trains and before anyone reads the weights, so the delay can't be seen.
        """
        queue = self._queue
        self._queue = []
        core = self._learner.core
        try:
            all_chosen = [step.get_chosen() for step in queue]  # cheaper in a row, like the updates
            with core.problem.encoder.ahead([result.obs for step in queue for result in step.results]):
                for step, chosen in zip(queue, all_chosen, strict=True):
                    self._learn_from(step, chosen)
        except BaseException:
            # The rest of the queue is dropped, so no episode can be continued.
            core.streams.clear()
            core.problem.positions.clear()
            raise

    def _learn_from(self, step: _QueuedStep, chosen: ChosenActions) -> None:
        feeder = self._feeder
        model_is_behavior = feeder.behavior is None
        actions = chosen.actions
        if not all(map(same_action, chosen.sent, step.received_actions)):
            feeder.checks.warn_changed_actions()
            actions = step.received_actions
        if chosen.assumed_policy is not None and model_is_behavior:  # a subclass may explore in its own way
            feeder.checks.test_choice(chosen.assumed_policy, chosen.actions[0])

        for env_index, (result, next_state) in enumerate(zip(step.results, step.next_states, strict=True)):
            obs, terminated, truncated, info = result
            chosen_with = chosen.chosen_with[env_index] if model_is_behavior else None
            transition = feeder.advance(env_index, actions[env_index], obs, terminated, truncated, info, chosen_with)
            if transition:
                self._statistics.add(self._learner, transition)
            if next_state.was_reset:
                feeder.begin(env_index, next_state.obs, next_state.info)

    def _check_coverage(self) -> None:
        """Warn if the model has all but stopped taking an action that a target policy takes.

        The probability of the action taken says nothing of the others, so this asks the model for all of them.
        """
        targets = np.array([state.info["target_policies"] for state in self._previous_states])
        behavior = discrete_policies.latest_probabilities(self.model, self.locals)
        is_uncovered = uncovered(targets, behavior[:, None], _UNCOVERED_RHO)  # for each env and prediction
        self._recently_uncovered.extend(is_uncovered)
        if is_uncovered.any():
            is_often_uncovered = np.sum(self._recently_uncovered, 0) >= _UNCOVERED_STATES
            if is_often_uncovered.any():
                how = f"now (almost) never takes, with ρ of {_UNCOVERED_RHO:g} or more,"
                self._feeder.checks.warn_uncovered(int(is_often_uncovered.argmax()), how)

    def _on_rollout_end(self) -> None:
        for name, value in self._statistics.summary(self.learner).items():
            self.logger.record(f"offpol/{name}", value)

    def _on_training_end(self) -> None:
        self._learn_queued()
        self._warn_if_steps_missed()


class _VecEnvAttribute:
    """The `attribute` of an `EnvHandle` for SB3's envs. It is a class and not a closure, so that it can be pickled."""

    def __init__(self, base_env: VecEnv) -> None:
        self._base_env = base_env

    def __call__(self, name: str) -> list[Any]:
        if all(self._base_env.env_method("has_wrapper_attr", name)):
            return self._base_env.get_attr(name)
        return [None]


def _env_handle(env: VecEnv) -> EnvHandle:
    """The handle of the envs beneath all the `VecEnvWrapper`s. Its name lists those wrappers too."""
    base_env = env.unwrapped
    wrapper_names = "".join(f"<{type(layer).__name__}" for layer in vec_layers(env))
    name = wrapper_names + base_env.env_method("__str__", indices=0)[0]
    return EnvHandle(base_env.observation_space, base_env.action_space, _VecEnvAttribute(base_env), name)
