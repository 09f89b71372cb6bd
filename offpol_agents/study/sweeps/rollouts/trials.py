"""Try copies of an env, to see whether rollouts from them can be trusted."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from offpol_agents.diagnostics.categories import BehaviorMismatchWarning, WrapperWarning
from offpol_agents.features import Encoder, default_features
from offpol_agents.features.sparse import from_dense
from offpol_agents.study.sweeps import fingerprint
from offpol_agents.study.sweeps.rollouts import identity, recording
from offpol_agents.study.sweeps.rollouts.acting import actor_for
from offpol_agents.study.sweeps.rollouts.recording import Recording
from offpol_agents.study.sweeps.rollouts.snapshots import Copier, Snapshot, World, uncopyable
from offpol_gym import wrapper_utils

_SEED = 2**40  # far from any run's
_PROBE_STEPS = 500
_FORKS, _FORK_STEPS = 8, 12


class Probe(NamedTuple):
    recording: Recording  # of a short run
    identity: str  # changes with the env, the predictions and the features


def probe(world: World) -> Probe:
    """Take one short run twice. Refuse an env that doesn't repeat it, or whose wrappers the predictions miss."""
    runs, outlines = [], []
    for _ in range(2):
        with warnings.catch_warnings():
            warnings.simplefilter("error", WrapperWarning)
            warnings.simplefilter("error", BehaviorMismatchWarning)
            try:
                runs.append(recording.record(world, _SEED, _PROBE_STEPS, sparse=True))
            except (WrapperWarning, BehaviorMismatchWarning) as warning:
                raise ValueError(str(warning)) from None
        outlines.append(identity.outline(world))
    require_same(world, *runs)
    return Probe(runs[0], fingerprint.digest([recording.digest_of(runs[0]), identity.settled(*outlines)]))


def require_same(world: World, first: Recording, second: Recording) -> None:
    if recording.digest_of(first) != recording.digest_of(second):
        raise ValueError(
            f"{world.env} does not repeat a run when it is reset with the same seed, so one sample of its states "
            "can't score every run. The env, a prediction or the features either draw random numbers that are not "
            "from env.np_random, or remember earlier episodes, as NormalizeObservation does until it is frozen"
        )


def set_time_limits(env: wrapper_utils.Env, steps: float) -> None:
    for layer in wrapper_utils.layers(env):
        if isinstance(layer, gym.wrappers.TimeLimit):
            vars(layer)["_max_episode_steps"] = steps  # it has no public name


class _Stretch(NamedTuple):
    seen: list[Any]  # all that a learner would get
    info: dict[str, Any]  # after the last step
    ended: bool


def _go_on(world: World, info: dict[str, Any], seed: int, steps: int = _FORK_STEPS) -> _Stretch:
    """Follow the behaviour for some steps, or to the end of the episode."""
    env, rng = world.env, np.random.default_rng(seed)
    actor = actor_for(env.action_space)
    encode = Encoder(default_features(env.observation_space) if world.features is None else world.features)
    seen: list[Any] = []
    for _ in range(steps):
        obs, _, terminated, truncated, info = env.step(actor.behave(info, rng))
        seen += [np.ravel(info[key]).tolist() for key in ("cumulants", "discounts", "interest")] + actor.policies(info)
        if not terminated:
            x = from_dense(encode(obs, None))
            seen.append([x.indices.tolist(), x.values.tolist()])
        if terminated or truncated:
            return _Stretch(seen, info, True)
    return _Stretch(seen, info, False)


def _in_copy(original: World, snapshot: Snapshot, info: dict[str, Any], seed: int) -> list[Any]:
    try:
        return _go_on(snapshot.restore(), info, seed).seen
    except Exception as error:  # the user's code, which may raise anything
        raise uncopyable(original.env, f"a copy failed with {type(error).__name__}: {error!s:.200}") from error


def checked_forks(world: World) -> Iterator[tuple[Snapshot, dict[str, Any]]]:
    """Some snapshots along a run, each with its `info`. Refuses an env whose copies don't go on as it does."""
    _, info = world.env.reset(seed=_SEED)
    world.env.action_space.seed(_SEED)
    copier = Copier(world)
    for seed in range(_FORKS):
        snapshot = copier.snapshot()
        # A copy that shares some state moves the original if it goes first, and is moved by it if it goes last.
        before = _in_copy(world, snapshot, info, seed)
        original = _go_on(world, info, seed)
        if not before == original.seen == _in_copy(world, snapshot, info, seed):
            raise uncopyable(
                world.env,
                "a copy does not go on as the original does. Some of its state is lost in copying, or is kept "
                "outside it, as in a global variable, a function's own memory or another process",
            )
        yield snapshot, info
        info = world.env.reset()[1] if original.ended else original.info


def heeds_time_limit(snapshot: Snapshot, info: dict[str, Any]) -> bool:
    """Whether a cumulant or discount reads `step.truncated`, which makes the time limit part of the question."""
    seen = []
    for limit in (0, math.inf):
        world = snapshot.restore()
        set_time_limits(world.env, limit)
        last = _go_on(world, info, seed=0, steps=1).info
        seen.append([np.ravel(last[key]).tolist() for key in ("cumulants", "discounts")])
    return seen[0] != seen[1]
