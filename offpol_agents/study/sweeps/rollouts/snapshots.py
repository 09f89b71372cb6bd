"""Snapshots of an env together with its feature function, from which rollouts and recorded runs start."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from offpol_agents.features import Features
from offpol_gym import wrapper_utils
from offpol_gym.conformance.env_copier import EnvCopier, Snapshot
from offpol_gym.predictions import PredictionWrapper
from offpol_gym.wrapper_utils import Env

_GVF_FIELDS = ("policy", "cumulant", "discount", "interest")


class EnvWithFeatures(NamedTuple):
    """An env and its feature function. They are copied together, since the function may read the env."""

    env: Env
    features: Features | None


def copy_error(env: Env, reason: str) -> ValueError:
    """Make the error for an env that can't be copied."""
    return ValueError(f"rollouts start from copies of the env, and {env} can't be copied: {reason}")


def gvf_definitions(env_with_features: EnvWithFeatures) -> list[object]:
    """List what defines the prediction problem: the features, the behavior policy and the fields of each GVF."""
    definitions: list[object] = [env_with_features.features]
    for layer in wrapper_utils.layers(env_with_features.env):
        if isinstance(layer, PredictionWrapper):
            definitions.append(vars(layer)["_chooser"].behavior)
            definitions += [getattr(prediction, name) for prediction in layer.predictions for name in _GVF_FIELDS]
    return definitions


class RolloutCopier:
    """Takes snapshots of an env and its features, and raises `ValueError` if they can't be copied exactly."""

    def __init__(self, env_with_features: EnvWithFeatures) -> None:
        self._env = env_with_features.env
        functions = [definition for definition in gvf_definitions(env_with_features) if callable(definition)]
        with self._explaining_errors():
            self._copier = EnvCopier(env_with_features.env, root=env_with_features, treat_as_functions=functions)

    def snapshot(self) -> Snapshot[EnvWithFeatures]:
        """Freeze the present state."""
        with self._explaining_errors():
            return self._copier.snapshot()

    @contextlib.contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # a file, a lock or a simulator's handle, each with its own kind of error
            raise copy_error(self._env, f"{error!s:.300}") from error
