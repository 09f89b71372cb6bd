"""The callback that learns beside PPO, A2C or DQN."""

import math
import os
from collections import deque
from typing import Any

import numpy as np
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import BaseCallback

from offpol_agents.core import storage
from offpol_agents.core.learner import Learner
from offpol_agents.core.method import method_of
from offpol_agents.core.monitors import uncovered
from offpol_agents.features import OneHot
from offpol_agents.sources.follower import Follower
from offpol_agents.sources.learning import Learning
from offpol_agents.sources.sb3.policies import action_probabilities, check_model
from offpol_agents.sources.sb3.statistics import Statistics
from offpol_agents.sources.sb3.tap import Tap
from offpol_agents.wrappers.base import OPTIONS
from offpol_gym.checks import Array

_QUEUE = 128  # updates in a row cost half as much as between PyTorch calls, which empty the processor's caches
_CHECK_EVERY = 31  # a prime, so that checks don't keep landing on one step of a fixed-length episode
_UNCOVERED_RHO = 1000.0
_UNCOVERED_CHECKS = (5, 100)  # warn at this many failures among that many checks


class PredictionCallback(Learning, BaseCallback):
    """Learns predictions while a model trains, from the probability with which it chose each action.

    It sees the envs' own observations, beneath `VecNormalize` or `VecFrameStack`, and leaves training as it
    would have been. It logs `offpol/value_error` (where there is a task), `offpol/td_error`,
    `offpol/rho_mean` and `offpol/rho_max`.

    Args:
        learner: a learner class, such as `offpol_agents.ETD`.
        **arguments: that class's arguments, such as `alpha`, `lam` and `features`.
    """

    def __init__(self, learner: Any, *, verbose: int = 0, **arguments: Any) -> None:
        BaseCallback.__init__(self, verbose)
        self._method, self._arguments = method_of(learner), arguments
        self._method.check({name: value for name, value in arguments.items() if name not in OPTIONS})
        self._loaded: tuple[Learner, storage.Saved] | None = None  # a file loaded before there is an env
        self._tap: Tap | None = None
        self._clock: int | None = None
        self._before: list[tuple[Any, dict[str, Any], bool]] = []  # where the envs stood before this step
        self._queue: list[tuple[Any, ...]] = []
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
        return self._follower.learner

    def load(self, path: str | os.PathLike[str]) -> None:
        """Continue from a saved file, with its parameters. A file that doesn't fit changes nothing."""
        saved = storage.read(path)
        if self._tap is not None:
            storage.restore(self.learner, saved)
        else:
            # There is no task yet to take ABTD's defaults from.
            stored = saved.header["params"]
            psi = {name: stored.get(name, 1.0) for name in ("psi_0", "psi_max") if name in self._method.defaults}
            given = {name: value for name, value in self._arguments.items() if name != "behavior"}
            if given.get("features") is None and saved.header.get("one_hot"):
                given["features"] = OneHot(*saved.header["one_hot"])
            learner = Learner(self._method, **{**psi, **given})
            storage.restore(learner, saved)
            self._loaded, self._arguments = (learner, saved), {**self._arguments, **learner.params}
        self._clock = None

    def _init_callback(self) -> None:
        check_model(self.model)
        base = self.training_env.unwrapped
        if self._tap is not None and self._tap is vars(base).get("_offpol_tap"):
            return

        def attribute(name: str) -> list[Any]:
            return base.get_attr(name) if all(base.env_method("has_wrapper_attr", name)) else [None]

        follower = Follower(self._method, base.observation_space, base.action_space, attribute, **self._arguments)
        if self._loaded is not None:
            storage.restore(follower.learner, self._loaded[1])
        elif self._tap is not None:  # the same predictions, on other envs
            storage.restore(follower.learner, storage.snapshot(self.learner, "the callback's earlier training"))
        self._follower, self._loaded, self._clock = follower, None, None
        self._tap = Tap.on(self.model)

    def _on_training_start(self) -> None:
        assert self._tap is not None
        if self._clock != self._tap.clock:
            self._catch_up(self._tap, resume=self._clock is None)

    def _catch_up(self, tap: Tap, resume: bool = False) -> None:
        """Start from wherever the envs are. `resume` keeps loaded traces that were saved at this very spot."""
        self._learn_queued()
        for copy in range(self.training_env.num_envs):
            if not tap.current:
                self.learner.reset(copy)
                continue
            obs, info, fresh = tap.current[copy]
            here = self._follower.position(copy)
            if fresh or not resume or here is None or not np.array_equal(here.x, self.learner._encode(obs)):
                self._follower.begin(copy, obs, info)
        self._clock, self._before = tap.clock, tap.current

    def _on_step(self) -> bool:
        tap = self._tap
        assert tap is not None
        if self._clock != tap.clock - 1:  # something else, such as an evaluation, has used these envs
            self._catch_up(tap)
            return True
        if self.n_calls % _CHECK_EVERY == 0 and self._before:
            self._check_coverage()
        actions = self.locals["actions"].ravel().tolist()
        if isinstance(self.model, DQN):
            chosen = self._distributions()[np.arange(len(actions)), actions].tolist()
        else:
            chosen = [math.exp(log) for log in self.locals["log_probs"].tolist()]
        self._queue.extend(zip(range(len(actions)), actions, chosen, tap.steps, tap.current, strict=True))
        if len(self._queue) >= _QUEUE or self._follower.behavior is not None:
            self._learn_queued()
        self._clock, self._before = tap.clock, tap.current
        return True

    def _learn_queued(self) -> None:
        """In order, and before the model trains or anyone reads the weights, so the delay can't be seen."""
        queue, self._queue, follower = self._queue, [], self._follower
        try:
            for copy, action, chosen, (reached, terminated, truncated, step_info), (obs, info, fresh) in queue:
                b = chosen if follower.behavior is None else None
                t = follower.advance(copy, action, reached, terminated, truncated, step_info, b)
                if t is not None:
                    self._statistics.add(follower.learner, t)
                if fresh:
                    follower.begin(copy, obs, info)
        except BaseException:
            follower.learner._streams.clear()  # the envs have moved on unseen
            raise

    def _on_training_end(self) -> None:
        self._learn_queued()

    def _distributions(self) -> Array:
        """The model's action probabilities at the step just taken. It has not trained since."""
        model, epsilon = self.model, None
        if isinstance(model, DQN):
            if model.num_timesteps - model.n_envs < model.learning_starts:
                actions = len(self._follower._actions)
                return np.full((model.n_envs, actions), 1 / actions)
            epsilon = model.exploration_rate
        return action_probabilities(model.policy, model._last_obs, epsilon)

    def _check_coverage(self) -> None:
        """The taken action says nothing of those never taken, so now and then ask for all of them."""
        targets = np.array([info["target_policies"] for _, info, _ in self._before])
        failed = uncovered(targets, self._distributions()[:, None], _UNCOVERED_RHO)
        self._coverage.extend(failed)
        if failed.any():
            for k in np.flatnonzero(np.sum(self._coverage, 0) >= _UNCOVERED_CHECKS[0])[:1]:
                self._follower.warn_uncovered(k, f"now (almost) never takes, with ρ of {_UNCOVERED_RHO:g} or more,")

    def _on_rollout_end(self) -> None:
        for name, value in self._statistics.summary(self.learner).items():
            self.logger.record(f"offpol/{name}", value)
