"""Check that rollouts on an env can be trusted: a seed repeats its run, and its copies behave as it does."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from offpol_agents.diagnostics.warning_classes import BehaviorMismatchWarning, WrapperWarning
from offpol_agents.features import Encoder, default_features
from offpol_agents.features.sparse import from_dense
from offpol_agents.study.sweeps import rule_hash
from offpol_agents.study.sweeps.rollouts import env_hash, recording
from offpol_agents.study.sweeps.rollouts.action_sampling import sampler_for
from offpol_agents.study.sweeps.rollouts.recording import Recording
from offpol_agents.study.sweeps.rollouts.snapshots import EnvWithFeatures, RolloutCopier, copy_error
from offpol_gym import wrapper_utils
from offpol_gym.conformance.env_copier import Snapshot

_SEED = 2**40  # far from the seed of any run
_PILOT_STEPS = 500
_NUM_CHECKPOINTS = 8
_STEPS_PER_CHECKPOINT = 12


class PilotRun(NamedTuple):
    """A short run that shows what the env's steps look like."""

    recording: Recording
    env_hash: str  # changes when the env, a GVF or the features do


class Checkpoint(NamedTuple):
    """A snapshot, with the `info` that the env had just returned."""

    snapshot: Snapshot[EnvWithFeatures]
    info: dict[str, Any]


class _Segment(NamedTuple):
    """A few steps of the behavior policy."""

    learner_inputs: list[object]  # all that a learner would receive, in a form that `==` can compare
    last_info: dict[str, Any]
    ended_episode: bool


def pilot_run(env_with_features: EnvWithFeatures) -> PilotRun:
    """Record one short run twice, and hash the env.

    Raises:
        ValueError: if the two runs differ, or if an outer wrapper changes the steps that the GVFs are defined on.
    """
    first_run = _record_strictly(env_with_features)
    first_description = env_hash.describe(env_with_features)
    second_run = _record_strictly(env_with_features)
    second_description = env_hash.describe(env_with_features)
    require_same_run(env_with_features, first_run, second_run)
    description = env_hash.stable_part(first_description, second_description)
    return PilotRun(first_run, rule_hash.digest([recording.digest_of(first_run), description]))


def _record_strictly(env_with_features: EnvWithFeatures) -> Recording:
    """Record the pilot run. What would be a learner's warning about the env is an error here."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", WrapperWarning)
        warnings.simplefilter("error", BehaviorMismatchWarning)
        try:
            return recording.record(env_with_features, _SEED, _PILOT_STEPS, sparse=True)
        except (WrapperWarning, BehaviorMismatchWarning) as warning:
            raise ValueError(str(warning)) from None


def require_same_run(env_with_features: EnvWithFeatures, first: Recording, second: Recording) -> None:
    """Raise `ValueError` unless two recordings of the env from the same seed are equal."""
    if recording.digest_of(first) != recording.digest_of(second):
        raise ValueError(
            f"{env_with_features.env} does not repeat a run when it is reset with the same seed, so one sample of "
            "its states can't score every run. The env, a prediction or the features either draw random numbers "
            "that are not from env.np_random, or remember earlier episodes, as NormalizeObservation does until it is "
            "frozen"
        )


def verified_checkpoints(env_with_features: EnvWithFeatures) -> Iterator[Checkpoint]:
    """Yield some checkpoints along a run, after checking that a copy from each goes on as the original does.

    Raises:
        ValueError: if a copy fails, or takes other steps.
    """
    _, info = env_with_features.env.reset(seed=_SEED)
    env_with_features.env.action_space.seed(_SEED)
    copier = RolloutCopier(env_with_features)
    for seed in range(_NUM_CHECKPOINTS):
        checkpoint = Checkpoint(copier.snapshot(), info)
        # A copy that shares some state disturbs the original if it goes first, and is disturbed by it if it goes last.
        earlier_copy = _follow_behavior_in_copy(env_with_features, checkpoint, seed)
        original = _follow_behavior(env_with_features, info, seed)
        copies_agree = (
            earlier_copy.learner_inputs == original.learner_inputs
            and original.learner_inputs == _follow_behavior_in_copy(env_with_features, checkpoint, seed).learner_inputs
        )
        if not copies_agree:
            raise copy_error(
                env_with_features.env,
                "a copy does not go on as the original does. Some of its state is lost in copying, or is kept "
                "outside it, as in a global variable, a function's own memory or another process",
            )
        yield checkpoint
        if original.ended_episode:
            _, info = env_with_features.env.reset()
        else:
            info = original.last_info


def depends_on_truncation(checkpoint: Checkpoint) -> bool:
    """Whether a cumulant or a discount reads `step.truncated`, which makes the time limit part of the GVF."""

    def next_signals(time_limit: float) -> list[object]:
        env_with_features = checkpoint.snapshot.restore()
        wrapper_utils.set_time_limits(env_with_features.env, time_limit)
        info = _follow_behavior(env_with_features, checkpoint.info, seed=0, steps=1).last_info
        return [np.ravel(info[key]).tolist() for key in ("cumulants", "discounts")]

    return next_signals(time_limit=0) != next_signals(time_limit=math.inf)


def _follow_behavior(
    env_with_features: EnvWithFeatures, info: dict[str, Any], seed: int, steps: int = _STEPS_PER_CHECKPOINT
) -> _Segment:
    """Follow the behavior policy from the state that `info` describes, for some steps or to the end of the episode."""
    env = env_with_features.env
    rng = np.random.default_rng(seed)
    sampler = sampler_for(env.action_space)
    encode = Encoder(
        default_features(env.observation_space) if env_with_features.features is None else env_with_features.features
    )
    learner_inputs: list[object] = []
    for _ in range(steps):
        obs, _, terminated, truncated, info = env.step(sampler.sample_behavior(info, rng))
        learner_inputs += [np.ravel(info[key]).tolist() for key in ("cumulants", "discounts", "interest")]
        learner_inputs += sampler.comparable_policies(info)
        if not terminated:
            x = from_dense(encode(obs, None))
            learner_inputs.append([x.indices.tolist(), x.values.tolist()])
        if terminated or truncated:
            return _Segment(learner_inputs, info, ended_episode=True)
    return _Segment(learner_inputs, info, ended_episode=False)


def _follow_behavior_in_copy(original: EnvWithFeatures, checkpoint: Checkpoint, seed: int) -> _Segment:
    try:
        return _follow_behavior(checkpoint.snapshot.restore(), checkpoint.info, seed)
    except Exception as error:  # the user's code may raise anything
        raise copy_error(original.env, f"a copy failed with {type(error).__name__}: {error!s:.200}") from error
