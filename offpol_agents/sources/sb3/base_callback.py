"""The base of both callbacks. It sees every step of a model's envs, and what each action was drawn from."""

import functools
from collections.abc import Callable

from stable_baselines3.common.callbacks import BaseCallback

from offpol_agents.diagnostics.warning_classes import WrapperWarning
from offpol_agents.sources.sb3 import algorithms, array_policies, chosen_actions
from offpol_agents.sources.sb3.algorithms import StepLocals
from offpol_agents.sources.sb3.array_policies import TorchDistribution
from offpol_agents.sources.sb3.chosen_actions import ChosenActions
from offpol_agents.sources.sb3.vec_env_recorder import VecEnvRecorder
from offpol_gym import user_warnings
from offpol_gym.distributions import actions_of

CHECK_EVERY = 31  # a prime, so that checks don't keep landing on one step of a fixed-length episode
_ON_POLICY_LOCALS = ("actions", "clipped_actions", "log_probs")

LazyChosenActions = Callable[[], ChosenActions]  # it may be kept, and called after later steps


class StepCallback(BaseCallback):
    """An SB3 callback that passes each step of the model's envs to its subclass, and notices any that it misses.

    A subclass implements `_attach_to_envs`, `_resynchronize` and `_process_step`, and sets `_missed_steps_subject`.
    The other hooks here, `_init_callback` and those that start with `_on_`, are called by SB3.
    """

    _missed_steps_subject: str  # the start of the warning that steps were missed

    def __init__(self, verbose: int) -> None:
        BaseCallback.__init__(self, verbose)
        self._recorder: VecEnvRecorder | None = None
        self._calls_seen: int | None = None  # the recorder's `num_calls` when this last looked, or None before that
        self._warned_of_missed_steps = False
        # These are about the current call of learn().
        self._learn_start_time = 0.0
        self._learn_start_timesteps = 0
        self._timesteps_processed = 0

    def _attach_to_envs(self) -> None:
        """Prepare for the model's envs, which this callback has not seen before."""
        raise NotImplementedError

    def _resynchronize(self, recorder: VecEnvRecorder, may_resume: bool) -> None:
        """Start again from wherever the envs are now, since their latest reset or steps were not seen.

        Args:
            recorder: has the envs' current states.
            may_resume: this is the first look at these envs, or the first since a file was loaded.
        """
        raise NotImplementedError

    def _process_step(self, recorder: VecEnvRecorder, get_chosen: LazyChosenActions) -> None:
        """Take in a step of all the envs, which comes straight after the last reset or step that was seen."""
        raise NotImplementedError

    def _init_callback(self) -> None:
        model = self.model
        algorithms.require_supported(model, training=True)
        self._actions = actions_of(model.action_space)
        self._is_on_policy = algorithms.is_on_policy(model)
        self._learn_start_time = model.start_time
        self._learn_start_timesteps = model.num_timesteps
        self._timesteps_processed = 0
        if self._recorder is None or self._recorder.base_env is not self.training_env.unwrapped:
            self._attach_to_envs()
            self._recorder = VecEnvRecorder.of(model)
            self._calls_seen = None
        is_discrete = isinstance(self._actions, range)
        self._recorder.action_dist = None if is_discrete else array_policies.action_dist_of(model.policy)

    def _on_training_start(self) -> None:
        assert self._recorder is not None
        if self._calls_seen != self._recorder.num_calls:
            self._resynchronize(self._recorder, may_resume=self._calls_seen is None)
            self._calls_seen = self._recorder.num_calls

    def _on_step(self) -> bool:
        recorder = self._recorder
        if recorder is None or self._calls_seen == recorder.num_calls:
            # No new step was recorded. Either this callback is listed twice, or the model has been given other envs.
            if recorder is None or recorder.base_env is not self.training_env.unwrapped:
                self._init_callback()
            return True
        if self._calls_seen == recorder.num_calls - 1:
            self._process_step(recorder, self._lazy_chosen_actions(recorder))
            self._timesteps_processed += len(recorder.results)
        else:  # this callback was not called for some steps, or an evaluation has used these envs
            self._resynchronize(recorder, may_resume=False)
        self._calls_seen = recorder.num_calls
        return True

    def _lazy_chosen_actions(self, recorder: VecEnvRecorder) -> LazyChosenActions:
        """Put off working out the latest choices, where that is possible.

        An on-policy model's locals hold all that is needed. An off-policy model must be asked before it moves on.
        """
        step_locals = self.locals
        verify = self.n_calls % CHECK_EVERY == 1
        if self._is_on_policy and not verify:
            kept_locals = {name: step_locals[name] for name in _ON_POLICY_LOCALS if name in step_locals}
            return functools.partial(self._chosen_actions, kept_locals, recorder.torch_distribution, verify)
        chosen = self._chosen_actions(step_locals, recorder.torch_distribution, verify)
        return lambda: chosen

    def _chosen_actions(self, step_locals: StepLocals, distribution: TorchDistribution, verify: bool) -> ChosenActions:
        actions = self._actions
        if isinstance(actions, range):
            return chosen_actions.discrete(self.model, step_locals)
        if self._is_on_policy:
            return chosen_actions.on_policy_arrays(step_locals, distribution, actions, verify)
        return chosen_actions.off_policy_arrays(self.model, step_locals, distribution, actions)  # type: ignore[arg-type]

    def _warn_if_steps_missed(self) -> None:
        """Warn once if this callback has seen clearly less than half of the steps of the current call of learn()."""
        timesteps = self.model.num_timesteps - self._learn_start_timesteps
        missed_most = self._timesteps_processed < timesteps / 2 - 2 * self.model.n_envs
        is_same_call = self._learn_start_time == self.model.start_time  # a later one may rightly leave this out
        if missed_most and is_same_call and not self._warned_of_missed_steps:
            self._warned_of_missed_steps = True
            user_warnings.warn(
                f"{self._missed_steps_subject} only {self._timesteps_processed:,} of the model's {timesteps:,} steps. "
                "It must be called on every step: pass it to learn() by itself or in a list, not nested in "
                "EveryNTimesteps, EvalCallback or the like.",
                WrapperWarning,
            )
