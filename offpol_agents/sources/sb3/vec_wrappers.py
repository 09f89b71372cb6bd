"""Apply or undo what the wrappers between an env and a model's network do to observations."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common import vec_env
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize

from offpol_agents.sources.sb3 import algorithms

Transform = VecNormalize | str  # a normalizer to apply to an observation, or a key to extract from it

_TRANSPARENT = (vec_env.VecMonitor, vec_env.VecCheckNan, vec_env.VecVideoRecorder)  # these change nothing
_REPRODUCIBLE = (*_TRANSPARENT, vec_env.VecTransposeImage, VecNormalize, vec_env.VecExtractDictObs)


def vec_layers(env: VecEnv | None) -> Iterator[VecEnvWrapper]:
    """The `VecEnvWrapper`s around an env, outermost first."""
    while isinstance(env, VecEnvWrapper):
        yield env
        env = env.venv


def observation_transforms(layers: Sequence[VecEnvWrapper]) -> list[Transform]:
    """What these wrappers, given outermost first, do to an observation, in the order in which they do it.

    `VecTransposeImage` is left out, because the policy transposes an image itself where needed.
    """
    transforms: list[Transform] = []
    for layer in reversed(layers):
        if isinstance(layer, vec_env.VecExtractDictObs):
            transforms.append(layer.key)
        elif isinstance(layer, VecNormalize):
            transforms.append(layer)
    return transforms


def apply_transforms(obs: Any, transforms: Sequence[Transform]) -> Any:
    """Turn an env's own observation into the one that the network sees."""
    for transform in transforms:
        if not isinstance(transform, str):
            obs = transform.normalize_obs(_with_channels_as_in(transform.observation_space, obs))
        elif isinstance(obs, dict):
            obs = obs[transform]
    return obs


def _with_channels_as_in(space: gym.Space[Any], obs: Any) -> Any:
    """Move an image's channels first, if a normalizer with this space sat outside a `VecTransposeImage`."""
    if isinstance(space, gym.spaces.Dict) and isinstance(obs, dict):
        return {
            key: _with_channels_as_in(space[key], part) if key in space.spaces else part for key, part in obs.items()
        }
    if np.ndim(obs) < 3 or np.shape(obs)[-3:] == space.shape:
        return obs
    transposed = np.moveaxis(obs, -1, -3)
    return transposed if transposed.shape[-3:] == space.shape else obs


def picklable(transform: Transform) -> Transform:
    """A transform that can be pickled. A loaded `VecNormalize` lacks attributes that its `__getstate__` removes."""
    if not isinstance(transform, VecNormalize):
        return transform
    clone = object.__new__(type(transform))
    vars(clone).update({"venv": None, "class_attributes": {}, "returns": None} | vars(transform))
    return clone


def unreproducible_wrappers(env: VecEnv) -> list[str]:
    """The names of the wrappers that may change observations or actions in a way that `apply_transforms` does not."""
    names = [type(layer).__name__ for layer in vec_layers(env) if not _steps_like(layer, _REPRODUCIBLE)]
    for wrapper_class in _gym_wrapper_classes(env.unwrapped):
        if issubclass(wrapper_class, gym.ObservationWrapper | gym.ActionWrapper):
            names.append(wrapper_class.__name__)
    return names


def _steps_like(layer: VecEnvWrapper, classes: tuple[type[VecEnvWrapper], ...]) -> bool:
    """Whether a wrapper has the very step methods of one of these classes. A subclass may override them."""
    actual = type(layer)
    return any(actual.step_wait is known.step_wait and actual.step_async is known.step_async for known in classes)


def _gym_wrapper_classes(base_env: VecEnv) -> Iterator[type]:
    """The classes of the Gymnasium wrappers around the first env of an unwrapped `VecEnv`."""
    if isinstance(base_env, vec_env.DummyVecEnv):
        env = base_env.envs[0]
        while isinstance(env, gym.Wrapper):
            yield type(env)
            env = env.env
    elif isinstance(base_env, vec_env.SubprocVecEnv) and not base_env.closed:
        # Only names can be had from another process, as in "<TimeLimit<CartPoleEnv<CartPole-v1>>>".
        description = base_env.env_method("__str__", indices=0)[0]
        for name in re.findall(r"<(\w+)", description):
            yield vars(gym.wrappers).get(name, object)


def was_normalized(model: BaseAlgorithm) -> bool:
    """Whether a model shows signs of having been trained under a `VecNormalize`. An off-policy one may show none."""
    space = model.observation_space
    observations = algorithms.last_observations(model)
    if not isinstance(space, gym.spaces.Box | gym.spaces.Dict):
        return False
    if algorithms.is_on_policy(model):
        return model._last_original_obs is not None  # noqa: SLF001 (SB3 has no public name for it)
    if not isinstance(space, gym.spaces.Box) or observations is None:
        return False
    return bool(np.any((observations < space.low) | (observations > space.high)))


def unwrapped_observations(env: VecEnv, observations: Any) -> Any:
    """Recover the envs' own observations after a reset, from those that the model got.

    Returns:
        The observations, or None if a wrapper that can't be undone hides them.
    """
    for layer in vec_layers(env):
        is_array = isinstance(observations, np.ndarray)
        if isinstance(layer, VecNormalize):
            observations = layer.get_original_obs()
        elif isinstance(layer, vec_env.VecFrameStack) and is_array:
            frames = np.split(observations, layer.stacked_obs.n_stack, layer.stacked_obs.stack_dimension)
            observations = frames[-1]
        elif isinstance(layer, vec_env.VecTransposeImage) and is_array:
            if not layer.skip:
                observations = observations.transpose(0, 2, 3, 1)  # back to channels last
        elif not _steps_like(layer, _TRANSPARENT):
            observations = None
    return observations
