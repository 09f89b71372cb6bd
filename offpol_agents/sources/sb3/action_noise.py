"""Read the Gaussian `action_noise` of an off-policy model. SB3 adds it to actions that are scaled to [-1, 1]."""

import numpy as np
from stable_baselines3.common.noise import (
    ActionNoise,
    NormalActionNoise,
    OrnsteinUhlenbeckActionNoise,
    VectorizedActionNoise,
)

from offpol_gym import checks
from offpol_gym.checks import Array

_ADVICE = "Use action_noise=NormalActionNoise(np.zeros(n), 0.1 * np.ones(n)), where an action has n numbers"


def noise_parameters(noise: ActionNoise | None, env_index: int, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The mean and the standard deviation of the noise that is added to one env's actions, as flat arrays.

    Args:
        noise: the model's `action_noise`.
        env_index: which env. It matters only if each has noise of its own.
        shape: the shape of an action.

    Raises:
        ValueError: if an action with this noise has no known density.
    """
    if isinstance(noise, VectorizedActionNoise):
        noise = noise.noises[env_index]
    if noise is None:
        raise ValueError(f"this model has no action_noise, so it is deterministic and has no density. {_ADVICE}")
    if isinstance(noise, OrnsteinUhlenbeckActionNoise):
        raise ValueError(
            "Ornstein-Uhlenbeck noise has memory, so an action's density is not a function of the observation. "
            f"{_ADVICE}"
        )
    if type(noise).__call__ is not NormalActionNoise.__call__:
        raise ValueError(f"the density of {type(noise).__name__} is not known. {_ADVICE}")

    attributes = vars(noise)  # SB3 has no public names for the mean and the standard deviation
    mean = checks.finite_array("action_noise", attributes["_mu"])
    std = checks.finite_array("action_noise", attributes["_sigma"])
    mean, std = np.broadcast_arrays(mean, std)
    if mean.size != np.prod(shape):
        raise ValueError(
            f"action_noise has shape {mean.shape} and the actions {shape}, so their numbers share one draw, and have "
            f"no joint density. {_ADVICE}"
        )
    if not std.min() > 0:
        raise ValueError(f"action_noise has a sigma of {std.min():g}, so the model is deterministic there. {_ADVICE}")
    return mean.ravel(), std.ravel()
