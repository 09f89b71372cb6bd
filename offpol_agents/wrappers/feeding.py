"""The `gym.Wrapper` that passes an env's steps to a `TransitionFeeder`."""

from __future__ import annotations

from typing import Any, SupportsFloat

import gymnasium as gym

from offpol_agents.sources.consistency.step_records import ReceivedStep
from offpol_agents.sources.env_handle import Env
from offpol_agents.sources.feeder import TransitionFeeder
from offpol_agents.sources.info_fields import NO_CONTRACT
from offpol_gym import checks
from offpol_gym.distributions import actions_of
from offpol_gym.wrapper_utils import layers

_CHECKER_STEPS = 11  # as many as Stable-Baselines3's env checker takes


def require_predictions(env: Env) -> None:
    """Refuse an env whose actions are not supported, or that plainly does not follow the `info` contract."""
    actions_of(env.action_space)
    # Other people's envs may follow the contract without declaring it. Their first reset() checks them.
    if all(type(layer).__module__.startswith("gymnasium.") for layer in layers(env)):
        raise ValueError(f"env does not follow the info contract: {env.unwrapped} has no predictions. {NO_CONTRACT}")


class FeedingWrapper(gym.Wrapper[Any, Any, Any, Any]):
    """Gives the steps that pass through it to a model, and changes none of them.

    Args:
        env: one that follows the `info` contract.
        feeder: turns this env's steps into transitions for the model.
    """

    def __init__(self, env: Env, feeder: TransitionFeeder) -> None:
        gym.Wrapper.__init__(self, env)
        self._feeder = feeder
        self._has_ended = False
        self._env_checker = _EnvCheckerDetector()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset the env, and clear the eligibility traces. The weights stay.

        Args:
            seed: passed to the env.
            options: passed to the env.

        Returns:
            The env's observation and `info`.
        """
        obs, info = self.env.reset(seed=seed, options=options)
        self._env_checker.reset(seeded=seed is not None)
        self._has_ended = False
        self._feeder.begin(0, obs, info, seeded=seed is not None)
        return obs, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Step the env, and learn from the transition.

        Args:
            action: one drawn from the behavior policy.

        Returns:
            What the env returned, unchanged.
        """
        feeder = self._feeder
        result = self.env.step(action)
        obs, reward, terminated, truncated, info = result
        terminated = checks.flag("terminated", terminated)
        truncated = checks.flag("truncated", truncated)
        had_ended = self._has_ended
        self._has_ended = terminated or truncated
        if had_ended and "cumulants" in info and not feeder.in_episode(0):
            raise gym.error.ResetNeeded("the episode has ended: call reset() before the next step")

        feeder.checks.is_env_checker = self._env_checker.step()
        transition = feeder.advance(0, action, obs, terminated, truncated, info)
        if feeder.checks.records.due((reward,)) and transition:
            feeder.checks.compare_records([ReceivedStep(0, action, reward)])
        return result


class _EnvCheckerDetector:
    """Env checkers try actions at random. A warning about those would be noise, and would use up the only one.

    A checker shows itself by resetting a new env twice in a row, or any env three times. The next few steps are then
    taken to be its own. Gymnasium's checker ends by replaying a seed, so an ordinary reset after that ends them too.
    """

    def __init__(self) -> None:
        self._resets_in_a_row = 1
        self._steps_left = 0
        self._is_replaying = False

    def reset(self, seeded: bool) -> None:
        self._resets_in_a_row += 1
        if self._resets_in_a_row >= 3:
            self._steps_left = _CHECKER_STEPS
            self._is_replaying = False
        elif seeded:
            self._is_replaying = True
        elif self._is_replaying:
            self._steps_left = 0

    def step(self) -> bool:
        """Whether this step is a checker's."""
        self._resets_in_a_row = 0
        self._steps_left -= 1
        return self._steps_left >= 0
