"""What stands between an env and the network of a model."""

import re
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common import vec_env

from offpol_agents.sources.sb3.discrete_policies import is_on_policy, last_observations

TRANSPARENT = (vec_env.VecMonitor, vec_env.VecCheckNan, vec_env.VecVideoRecorder)
_FOLLOWED = (*TRANSPARENT, vec_env.VecTransposeImage, vec_env.VecNormalize, vec_env.VecExtractDictObs)


def vec_layers(env: Any) -> Iterator[Any]:
    """The `VecEnvWrapper`s, outermost first."""
    while isinstance(env, vec_env.VecEnvWrapper):
        yield env
        env = env.venv


def changes(layers: list[Any]) -> list[Any]:
    """What these layers do to an observation, innermost first: each a `VecNormalize`, or a key to extract."""
    followed = [layer for layer in layers if isinstance(layer, vec_env.VecNormalize | vec_env.VecExtractDictObs)]
    return [layer.key if isinstance(layer, vec_env.VecExtractDictObs) else layer for layer in reversed(followed)]


def as_the_network_sees(obs: Any, changes: list[Any]) -> Any:
    for layer in changes:
        if hasattr(layer, "normalize_obs"):
            obs = layer.normalize_obs(obs)
        elif isinstance(obs, dict):
            obs = obs[layer]
    return obs


def not_followed(env: Any) -> list[str]:
    """The names of the layers that may change observations or actions in a way that we can't repeat."""
    names = [type(layer).__name__ for layer in vec_layers(env) if not _acts_as_one_of(layer, _FOLLOWED)]
    kinds = _gym_layers(env.unwrapped)
    return names + [kind.__name__ for kind in kinds if issubclass(kind, gym.ObservationWrapper | gym.ActionWrapper)]


def _acts_as_one_of(layer: Any, kinds: tuple[Any, ...]) -> bool:
    own = type(layer)
    return any(own.step_wait is kind.step_wait and own.step_async is kind.step_async for kind in kinds)


def _gym_layers(base: Any) -> Iterator[type]:
    if isinstance(base, vec_env.DummyVecEnv):
        env = base.envs[0]
        while isinstance(env, gym.Wrapper):
            yield type(env)
            env = env.env
    elif isinstance(base, vec_env.SubprocVecEnv) and not base.closed:  # only the names can be had from there
        for name in re.findall(r"<(\w+)", base.env_method("__str__", indices=0)[0]):
            yield vars(gym.wrappers).get(name, object)


def was_normalized(model: Any) -> bool:
    """Whether a model shows that it was trained under a `VecNormalize`. An off-policy one may not."""
    space, last = model.observation_space, last_observations(model)
    if not isinstance(space, gym.spaces.Box | gym.spaces.Dict):
        return False
    if is_on_policy(model):
        return model._last_original_obs is not None  # noqa: SLF001 (SB3 has no public name for it)
    return (
        isinstance(space, gym.spaces.Box)
        and last is not None
        and bool(np.any((last < space.low) | (last > space.high)))
    )


def own_observations(env: Any, observations: Any) -> Any:
    """The envs' own observations after a reset, from those that the model got. None behind an unknown wrapper."""
    for layer in vec_layers(env):
        plain = isinstance(observations, np.ndarray)
        if isinstance(layer, vec_env.VecNormalize):
            observations = layer.get_original_obs()
        elif isinstance(layer, vec_env.VecFrameStack) and plain:
            observations = np.split(observations, layer.stacked_obs.n_stack, layer.stacked_obs.stack_dimension)[-1]
        elif isinstance(layer, vec_env.VecTransposeImage) and plain:
            observations = observations if layer.skip else observations.transpose(0, 2, 3, 1)
        elif not _acts_as_one_of(layer, TRANSPARENT):
            observations = None
    return observations
