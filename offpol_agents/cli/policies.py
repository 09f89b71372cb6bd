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

from offpol_agents import extras
from offpol_agents.cli import arguments
from offpol_gym import checks

FORMS = "probabilities such as 0.1,0.9, an action to take always, a saved SB3 model, or FILE.py:NAME"
# What only that algorithm saves, and its package. A file with none of these is A2C's.
_ALGORITHMS = {
    "n_quantiles": ("sb3_contrib", "QRDQN"),
    "exploration_rate": ("stable_baselines3", "DQN"),
    "cg_max_steps": ("sb3_contrib", "TRPO"),
    "clip_range": ("stable_baselines3", "PPO"),
}


def policy(spec: str, words: Sequence[str] | None, deterministic: bool = False, normalizer: str | None = None) -> Any:
    """Probabilities, a function that gives them, or an int: the action to take always."""
    if words and spec in words:
        return words.index(spec)
    if re.fullmatch(r"\s*-?\d+\s*", spec):
        return int(spec)
    if (found := arguments.from_file(spec)) is not None:
        return found if callable(found) else checks.distribution(spec, found)
    for path in (Path(spec), Path(f"{spec}.zip")):
        if len(spec) < 255 and path.is_file():
            return _saved_model(path, deterministic, normalizer)
    numbers = arguments.values(spec.strip("[]() ").split())
    if len(numbers) < 2 or any(isinstance(number, str) for number in numbers):
        actions = f" The actions are {', '.join(words)}." if words else ""
        raise ValueError(f"{spec!r} is no policy and no file. Give {FORMS}.{actions}")
    return checks.distribution(f"the policy {spec}", numbers)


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
    if re.search(r"recurrent|maskable|\.sac\.|\.td3\.|\.ars\.|\.tqc\.", home):
        raise ValueError(f"{path} holds a policy from {home}, which is not a function to discrete actions")
    package, name = next((kind for key, kind in _ALGORITHMS.items() if key in saved), ("stable_baselines3", "A2C"))
    model = getattr(importlib.import_module(package), name).load(path, device="cpu")
    statistics = None if normalizer is None else pickle.loads(Path(normalizer).read_bytes())
    return policy_of(model, deterministic, normalizer=statistics)
