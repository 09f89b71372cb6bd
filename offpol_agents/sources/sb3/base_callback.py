"""What the callbacks share: seeing every step of a model's envs, and what each action was drawn from."""

import functools
from collections.abc import Callable
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from offpol_agents.diagnostics.categories import WrapperWarning
from offpol_agents.sources.sb3 import array_policies, choices, discrete_policies
from offpol_agents.sources.sb3.choices import Choices
from offpol_agents.sources.sb3.vec_env_recorder import VecEnvRecorder
from offpol_gym import user_warnings
from offpol_gym.distributions import actions_of

CHECK_EVERY = 31  # a prime, so that checks don't keep landing on one step of a fixed-length episode
_ON_POLICY_LOCALS = ("actions", "clipped_actions", "log_probs")


class StepCallback(BaseCallback):
    """Calls `_follow` for each step that comes straight after the last one seen, and `_catch_up` after any other."""

    _done_with_steps: str  # for the warning that some were missed

    def __init__(self, verbose: int) -> None:
        BaseCallback.__init__(self, verbose)
        self._tap: VecEnvRecorder | None = None
        self._clock: int | None = None  # the tap's, when we last looked
        self._start = self._followed = 0  # the model's steps when learn() began, and how many we have seen since
        self._began = 0.0
        self._said_skipped = False

    def _attach(self) -> None:
        """The model has envs that we have not seen before."""
        raise NotImplementedError

    def _catch_up(self, tap: VecEnvRecorder, resume: bool) -> None:
        """Start from wherever the envs are. With `resume`, this is our first look at them."""
        raise NotImplementedError

    def _follow(self, tap: VecEnvRecorder, choices: Callable[[], Choices]) -> None:
        """`choices` may be kept, and called after later steps."""
        raise NotImplementedError

    def _init_callback(self) -> None:
        array_policies.check_model(self.model, exploring=True)
        self._actions, self._on_policy = actions_of(self.model.action_space), discrete_policies.is_on_policy(self.model)
        self._began, self._start, self._followed = self.model.start_time, self.model.num_timesteps, 0
        if self._tap is None or self._tap.base is not self.training_env.unwrapped:
            self._attach()
            self._tap, self._clock = VecEnvRecorder.on(self.model), None
        self._tap.sampler = None if isinstance(self._actions, range) else array_policies.sampler_of(self.model.policy)

    def _on_training_start(self) -> None:
        assert self._tap is not None
        if self._clock != self._tap.clock:
            self._catch_up(self._tap, resume=self._clock is None)
            self._clock = self._tap.clock

    def _on_step(self) -> bool:
        tap = self._tap
        if tap is None or self._clock == tap.clock:  # listed twice, or the model has been given another env
            if tap is None or tap.base is not self.training_env.unwrapped:
                self._init_callback()
            return True
        if self._clock != tap.clock - 1:  # we were not called, or an evaluation has used these envs
            self._catch_up(tap, resume=False)
        else:
            self._follow(tap, self._chosen(tap))
            self._followed += len(tap.moves)
        self._clock = tap.clock
        return True

    def _chosen(self, tap: VecEnvRecorder) -> Callable[[], Choices]:
        """An on-policy model's step holds all that is needed. Another must be asked before it moves on."""
        step, check = self.locals, self.n_calls % CHECK_EVERY == 1
        if self._on_policy and not check:
            kept = {name: step[name] for name in _ON_POLICY_LOCALS if name in step}
            return functools.partial(self._choices, kept, tap.held, check)
        chosen = self._choices(step, tap.held, check)
        return lambda: chosen

    def _choices(self, step: dict[str, Any], held: Any, check: bool) -> Choices:
        if isinstance(self._actions, range):
            return choices.discrete(self.model, step)
        if self._on_policy:
            return choices.on_policy(step, held, self._actions, check)
        return choices.off_policy(self.model, step, held, self._actions)

    def _check_share_followed(self) -> None:
        taken = self.model.num_timesteps - self._start
        same_call = self._began == self.model.start_time  # and not a later learn() that left us out
        if self._followed < taken / 2 - 2 * self.model.n_envs and same_call and not self._said_skipped:
            self._said_skipped = True
            user_warnings.warn(
                f"{self._done_with_steps} only {self._followed:,} of the model's {taken:,} steps. It must "
                "be called on every step: pass it to learn() by itself or in a list, not nested in EveryNTimesteps, "
                "EvalCallback or the like.",
                WrapperWarning,
            )
