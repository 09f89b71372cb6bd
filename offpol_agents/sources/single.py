"""One Gymnasium env as a source."""

from typing import Any, SupportsFloat

import gymnasium as gym

from offpol_agents.sources.consistency.step_records import Outcome
from offpol_agents.sources.feeder import EnvHandle
from offpol_agents.sources.hosts import follower_for
from offpol_gym import checks

Env = gym.Env[Any, Any]
_TRIAL_STEPS = 11  # as many as Stable-Baselines3's checker takes


class _Attributes:
    def __init__(self, env: Env) -> None:
        self._env = env

    def __call__(self, name: str) -> list[Any]:
        return [self._env.get_wrapper_attr(name) if self._env.has_wrapper_attr(name) else None]


class _Trial:
    """Env checkers try actions at random. A warning there would be noise, and would use up the only one.

    They give themselves away by resetting a new env twice in a row, or any env three times. The next few steps
    are then a trial. Gymnasium's checker ends by replaying a seed, so an ordinary reset after that ends it too.
    """

    def __init__(self) -> None:
        self._resets, self._left, self._replaying = 1, 0, False

    def reset(self, seeded: bool) -> None:
        self._resets += 1
        if self._resets >= 3:
            self._left, self._replaying = _TRIAL_STEPS, False
        elif seeded:
            self._replaying = True
        elif self._replaying:
            self._left = 0

    def step(self) -> bool:
        """Whether this step is part of a trial."""
        self._resets, self._left = 0, self._left - 1
        return self._left >= 0


class SingleEnv:
    """Resets and steps an env, and learns from what comes back."""

    def __init__(self, env: Env, learner: Any, arguments: dict[str, Any]) -> None:
        host = EnvHandle(env.observation_space, env.action_space, _Attributes(env), str(env))
        self.follower = follower_for(learner, host, **arguments)
        self._ended, self._trial = False, _Trial()

    def reset(self, env: Env, seed: int | None, options: dict[str, Any] | None) -> tuple[Any, dict[str, Any]]:
        obs, info = env.reset(seed=seed, options=options)
        self._trial.reset(seeded=seed is not None)
        self._ended = False
        self.follower.begin(0, obs, info, seeded=seed is not None)
        return obs, info

    def step(self, env: Env, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        follower = self.follower
        result = obs, reward, terminated, truncated, info = env.step(action)
        terminated, truncated = checks.flag("terminated", terminated), checks.flag("truncated", truncated)
        ended, self._ended = self._ended, terminated or truncated
        if ended and "cumulants" in info and follower.position() is None:
            raise gym.error.ResetNeeded("the episode has ended: call reset() before the next step")
        follower.on_trial = self._trial.step()
        learned = follower.advance(0, action, obs, terminated, truncated, info)
        if follower.receipts.due((reward,)) and learned:
            follower.compare([Outcome(0, action, reward)])
        return result
