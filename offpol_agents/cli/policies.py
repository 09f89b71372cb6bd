"""Parse the policies that `--policy` and `--behavior` take."""

import importlib
import json
import pickle
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from offpol_agents.cli import arguments
from offpol_agents.system import extras
from offpol_gym import Columns, Gaussian, MultiCategorical, checks, user_warnings
from offpol_gym.checks import Array
from offpol_gym.predictions.policy_forms import AnyPolicy

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import VecNormalize

FORMS = (
    "probabilities such as 0.1,0.9 (with / between the parts of an action), an action to take always, "
    "probabilities by action such as wait=0.2,treat=0.8, gaussian:MEAN:STD, a saved SB3 model, or FILE.py:NAME for "
    "a function, a fitted classifier or a table"
)
COLUMN_FORMS = "columns:NAME for a column of actions, or columns:NAME,NAME,... for columns of probabilities"
_COLUMNS_PREFIX = "columns:"
_MAX_FILE_NAME = 255


class _Algorithm(NamedTuple):
    """A Stable-Baselines3 algorithm, and the package that exports it."""

    package: str
    name: str


# A saved model does not name its algorithm. Some are known by the module of their policy's class.
_ALGORITHM_BY_POLICY_MODULE = {
    ".sac.": _Algorithm("stable_baselines3", "SAC"),
    ".td3.": _Algorithm("stable_baselines3", "TD3"),  # also loads DDPG's files
    ".tqc.": _Algorithm("sb3_contrib", "TQC"),
    ".crossq.": _Algorithm("sb3_contrib", "CrossQ"),
}
# The others are known by the first of these keys that they save, and A2C by saving none.
_ALGORITHM_BY_SAVED_KEY = {
    "n_quantiles": _Algorithm("sb3_contrib", "QRDQN"),
    "exploration_rate": _Algorithm("stable_baselines3", "DQN"),
    "cg_max_steps": _Algorithm("sb3_contrib", "TRPO"),
    "clip_range": _Algorithm("stable_baselines3", "PPO"),
}
_A2C = _Algorithm("stable_baselines3", "A2C")


def parse_policy(
    spec: str,
    action_names: Sequence[str] | None,
    deterministic: bool = False,
    normalizer: str | None = None,
    shape: tuple[int, ...] = (),
) -> AnyPolicy:
    """Parse a policy in any of the `FORMS`.

    Args:
        spec: the text from the command line.
        action_names: the names of the log's actions, if it has any.
        deterministic: a saved model takes its most likely action.
        normalizer: the text of `--normalizer`, for a saved model.
        shape: the shape of an action, for a Gaussian's parameters.

    Returns:
        The policy, or an int for an action to take always. For a named action, the int is its index in `action_names`.
    """
    if action_names and spec in action_names:
        return action_names.index(spec)
    if re.fullmatch(r"\s*-?\d+\s*", spec):
        return int(spec)
    if (loaded := arguments.load_user_object(spec)) is not None:
        return loaded
    for path in (Path(spec), Path(f"{spec}.zip")):
        if len(spec) < _MAX_FILE_NAME and path.is_file():
            return _load_sb3_policy(path, deterministic, normalizer)
    if names := column_names(spec):
        return Columns(*names)
    if "=" in spec and (by_action := _parse_by_action(spec, action_names or ())):
        return by_action
    if spec.lower().startswith("gaussian"):
        return _parse_gaussian(spec, shape)
    if len(numbers := _parse_numbers(spec)) < 2:
        actions = f" The actions are {', '.join(action_names)}." if action_names else ""
        raise ValueError(
            f"{spec!r} is no policy and no file. Give {FORMS}. --policy also takes {COLUMN_FORMS}.{actions}"
        )
    return checks.distribution(f"the policy {spec}", numbers)


def parse_array_policy(
    spec: str, continuous: bool, shape: tuple[int, ...], deterministic: bool = False, normalizer: str | None = None
) -> AnyPolicy:
    """Parse a policy over `Box`, `MultiDiscrete` or `MultiBinary` actions.

    Args:
        spec: the text from the command line.
        continuous: the actions are those of a `Box`.
        shape: the shape of an action.
        deterministic: a saved model takes its most likely action.
        normalizer: the text of `--normalizer`, for a saved model.
    """
    parts = [_parse_numbers(part) for part in spec.split("/")]
    if all(parts) and not continuous:
        if min(map(len, parts)) < 2:
            raise ValueError(f"an action has parts, so give each part's probabilities, as in 0.5,0.5/0,1, got {spec!r}")
        return MultiCategorical(parts)
    if _parse_numbers(spec):
        raise ValueError(
            f"the actions are continuous, and {spec!r} is a deterministic policy, which no log covers. Add noise, as "
            f"in gaussian:{spec.strip()}:0.1"
        )
    return parse_policy(spec, None, deterministic, normalizer, shape)


def column_names(spec: str) -> list[str]:
    """Return the columns that a policy such as `columns:p_0,p_1` names. Any other policy names none."""
    if not spec.startswith(_COLUMNS_PREFIX):
        return []
    return arguments.split_on_commas([spec.removeprefix(_COLUMNS_PREFIX)])


def _parse_by_action(spec: str, action_names: Sequence[str]) -> dict[object, float] | None:
    """Parse probabilities such as `wait=0.2,treat=0.8`, or return None if the text is not of that form."""
    probabilities: dict[object, float] = {}
    for entry in spec.split(","):
        word, _, text = entry.strip().rpartition("=")
        probability = arguments.parse_value(text)
        if not word or not isinstance(probability, int | float):
            return None
        action = int(word) if word not in action_names and re.fullmatch(r"-?\d+", word) else word
        if action in probabilities:
            raise ValueError(f"the policy {spec} has the action {word} twice")
        probabilities[action] = float(probability)
    return probabilities


def _parse_numbers(text: str) -> list[float]:
    """Parse a list of numbers. The result is empty if any entry is not one."""
    numbers = arguments.parse_values(text.strip("[]() ").split())
    return [] if any(isinstance(number, str) for number in numbers) else numbers


def _parse_gaussian(spec: str, shape: tuple[int, ...]) -> Gaussian:
    parameters = [_parse_numbers(part) for part in spec.split(":")[1:]]
    if len(parameters) != 2 or not all(parameters):
        raise ValueError(f"a Gaussian is gaussian:MEAN:STD, such as gaussian:0:0.5 or gaussian:-1,1:0.5, got {spec!r}")
    mean, std = (np.reshape(numbers, shape) if len(numbers) == np.prod(shape) else numbers for numbers in parameters)
    return Gaussian(mean, std)


def always(action: int, actions: range) -> Array:
    """Return the probabilities of the policy that always takes `action`, which must be one of `actions`."""
    return np.eye(len(actions))[checks.action_index(action, actions)]


def _load_sb3_policy(path: Path, deterministic: bool, normalizer: str | None) -> AnyPolicy:
    extras.require("sb3")
    from offpol_agents.sb3 import policy_of
    from offpol_agents.sources.sb3 import algorithms, vec_wrappers

    algorithm = _detect_algorithm(path)
    model = getattr(importlib.import_module(algorithm.package), algorithm.name).load(path, device="cpu")
    loaded_normalizer = None if normalizer is None else _load_normalizer(normalizer, model)
    # An on-policy model always shows whether it was trained under a normalizer. Others may not.
    is_known = algorithms.is_on_policy(model) and model.num_timesteps > 0
    if loaded_normalizer and is_known and not vec_wrappers.was_normalized(model):
        user_warnings.warn(f"{path} was trained without a VecNormalize, so --normalizer is not applied to it")
        loaded_normalizer = False
    return policy_of(model, deterministic, normalizer=loaded_normalizer)


def _detect_algorithm(path: Path) -> _Algorithm:
    try:
        with zipfile.ZipFile(path) as archive:
            saved = json.loads(archive.read("data"))
        module = saved["policy_class"].get("__module__", "")
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError):
        raise ValueError(f"{path} is not a saved Stable-Baselines3 model") from None
    if re.search(r"recurrent|maskable|\.ars\.", module):
        raise ValueError(
            f"{path} holds a policy from {module}, which is not a function from one observation to a distribution"
        )
    matches = [algorithm for fragment, algorithm in _ALGORITHM_BY_POLICY_MODULE.items() if fragment in module]
    matches += [algorithm for key, algorithm in _ALGORITHM_BY_SAVED_KEY.items() if key in saved]
    return matches[0] if matches else _A2C


def _load_normalizer(spec: str, model: "BaseAlgorithm") -> "VecNormalize | Literal[False]":
    """Load the file that `--normalizer` names. The word "false" says that the model was trained without one."""
    from stable_baselines3.common.vec_env import VecNormalize

    if spec.lower() == "false":
        return False
    data = Path(spec).read_bytes()
    try:
        normalizer = pickle.loads(data)
    except Exception:  # bytes that are not a pickle raise errors of many kinds
        normalizer = None
    if not isinstance(normalizer, VecNormalize):
        raise ValueError(f"--normalizer takes a file from VecNormalize.save, or false, and {spec} is neither")
    normalizer_shape = normalizer.observation_space.shape
    model_shape = model.observation_space.shape
    # The shapes are sorted because a model moves an image's channels to the front.
    if normalizer_shape and model_shape and sorted(normalizer_shape) != sorted(model_shape):
        raise ValueError(f"{spec} is for observations of shape {normalizer_shape}, and the model takes {model_shape}")
    return normalizer
