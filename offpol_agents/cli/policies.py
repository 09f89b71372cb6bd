"""From what people type to policies."""

import importlib
import json
import pickle
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from offpol_agents.cli import arguments
from offpol_agents.system import extras
from offpol_gym import Gaussian, MultiCategorical, checks
from offpol_gym.distributions import is_distribution

FORMS = (
    "probabilities such as 0.1,0.9 (with / between the parts of an action), an action to take always, "
    "gaussian:MEAN:STD, a saved SB3 model, or FILE.py:NAME"
)
# What only that algorithm saves, and its package. A file with none of these is A2C's.
_ALGORITHMS = {
    "n_quantiles": ("sb3_contrib", "QRDQN"),
    "exploration_rate": ("stable_baselines3", "DQN"),
    "cg_max_steps": ("sb3_contrib", "TRPO"),
    "clip_range": ("stable_baselines3", "PPO"),
}
# Algorithms that are known by where their policy's class is from. DDPG's file loads as TD3's.
_HOMES = {
    ".sac.": ("stable_baselines3", "SAC"),
    ".td3.": ("stable_baselines3", "TD3"),
    ".tqc.": ("sb3_contrib", "TQC"),
    ".crossq.": ("sb3_contrib", "CrossQ"),
}


def policy(
    spec: str,
    words: Sequence[str] | None,
    deterministic: bool = False,
    normalizer: str | None = None,
    shape: tuple[int, ...] = (),
) -> Any:
    """Probabilities or a distribution, a function that gives either, or an int: the action to take always."""
    if words and spec in words:
        return words.index(spec)
    if re.fullmatch(r"\s*-?\d+\s*", spec):
        return int(spec)
    if (found := arguments.from_file(spec)) is not None:
        return found if callable(found) or is_distribution(found) else checks.distribution(spec, found)
    for path in (Path(spec), Path(f"{spec}.zip")):
        if len(spec) < 255 and path.is_file():
            return _saved_model(path, deterministic, normalizer)
    if spec.lower().startswith("gaussian"):
        return _gaussian(spec, shape)
    if len(numbers := _numbers(spec)) < 2:
        actions = f" The actions are {', '.join(words)}." if words else ""
        raise ValueError(f"{spec!r} is no policy and no file. Give {FORMS}.{actions}")
    return checks.distribution(f"the policy {spec}", numbers)


def distribution(
    spec: str, continuous: bool, shape: tuple[int, ...], deterministic: bool = False, normalizer: str | None = None
) -> Any:
    """For actions that are arrays: a distribution, or a function that gives one."""
    parts = [_numbers(part) for part in spec.split("/")]
    if all(parts) and not continuous:
        if min(map(len, parts)) < 2:
            raise ValueError(f"an action has parts, so give each part's probabilities, as in 0.5,0.5/0,1, got {spec!r}")
        return MultiCategorical(parts)
    if _numbers(spec):
        raise ValueError(
            f"the actions are continuous, and {spec!r} is a deterministic policy, which no log covers. Add noise, as "
            f"in gaussian:{spec.strip()}:0.1"
        )
    return policy(spec, None, deterministic, normalizer, shape)


def _numbers(text: str) -> list[Any]:
    """None at all, unless every one is a number."""
    numbers = arguments.values(text.strip("[]() ").split())
    return [] if any(isinstance(number, str) for number in numbers) else numbers


def _gaussian(spec: str, shape: tuple[int, ...]) -> Gaussian:
    parameters = [_numbers(part) for part in spec.split(":")[1:]]
    if len(parameters) != 2 or not all(parameters):
        raise ValueError(f"a Gaussian is gaussian:MEAN:STD, such as gaussian:0:0.5 or gaussian:-1,1:0.5, got {spec!r}")
    return Gaussian(*(np.reshape(each, shape) if len(each) == np.prod(shape) else each for each in parameters))


def always(action: int, actions: range) -> Any:
    return np.eye(len(actions))[checks.action_index(action, actions)]


def _saved_model(path: Path, deterministic: bool, normalizer: str | None) -> Any:
    extras.require("sb3")
    from offpol_agents.sb3 import policy_of

    try:
        with zipfile.ZipFile(path) as archive:
            saved = json.loads(archive.read("data"))
        home = saved["policy_class"].get("__module__", "")
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError):
        raise ValueError(f"{path} is not a saved Stable-Baselines3 model") from None
    if re.search(r"recurrent|maskable|\.ars\.", home):
        raise ValueError(
            f"{path} holds a policy from {home}, which is not a function from one observation to a distribution"
        )
    kinds = [kind for key, kind in _HOMES.items() if key in home]
    kinds += [kind for key, kind in _ALGORITHMS.items() if key in saved]
    package, name = kinds[0] if kinds else ("stable_baselines3", "A2C")
    model = getattr(importlib.import_module(package), name).load(path, device="cpu")
    return policy_of(model, deterministic, normalizer=None if normalizer is None else _normalizer(normalizer, model))


def _normalizer(spec: str, model: Any) -> Any:
    from stable_baselines3.common.vec_env import VecNormalize

    if spec.lower() == "false":
        return False
    data = Path(spec).read_bytes()
    try:
        found = pickle.loads(data)
    except Exception:  # bytes that are no pickle raise errors of many kinds
        found = None
    if not isinstance(found, VecNormalize):
        raise ValueError(f"--normalizer takes a file from VecNormalize.save, or false, and {spec} is neither")
    theirs, ours = (each.observation_space.shape for each in (found, model))
    if theirs and ours and sorted(theirs) != sorted(ours):  # a model moves an image's channels to the front
        raise ValueError(f"{spec} is for observations of shape {theirs}, and the model takes {ours}")
    return found
