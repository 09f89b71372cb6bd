"""A Minari dataset as a log."""

import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from offpol_agents.logs.log import Log
from offpol_agents.logs.messages import Column, warn
from offpol_agents.logs.schema import values
from offpol_agents.logs.writing.step_buffer import NOT_KEPT
from offpol_agents.system import extras, memory_limit


def is_dataset(source: Any) -> bool:
    if isinstance(source, Path):
        return _data_folder(source) is not None
    return isinstance(source, getattr(sys.modules.get("minari"), "MinariDataset", ()))


def _data_folder(path: Path) -> Path | None:
    for folder in (path / "data", path):
        if (folder / "metadata.json").is_file() and b'"minari_version"' in (folder / "metadata.json").read_bytes():
            return folder
    return None


def _opened(path: Path) -> Any:
    extras.require("logs")
    import minari
    from minari.dataset.minari_storage import MinariStorage

    folder = _data_folder(path)
    # Without its spaces, Minari would make the dataset's env, and so import whatever the file names.
    if not {"observation_space", "action_space"} <= MinariStorage.read_raw_metadata(folder).keys():
        raise ValueError(f"{path} does not state its spaces. If you trust it, open it with minari and pass the dataset")
    return minari.MinariDataset(folder)


def read(source: Any, probabilities: Any, info: frozenset[str] | None, action_names: Any = None) -> Log:
    """`probabilities` is the key of `infos` that holds them, None for the usual one, or False."""
    try:
        dataset = _opened(source) if isinstance(source, Path) else source
        values.action_space(dataset.action_space)
        shape = values.observation_shape(dataset.observation_space)
        memory_limit.require(
            48 * int(dataset.total_steps) * (int(np.prod(shape) + np.prod(dataset.action_space.shape)) + 3),
            "this Minari dataset",
        )
        episodes = [episode for episode in dataset.iterate_episodes() if len(episode.rewards)]
    except (OSError, KeyError, AssertionError) as error:
        raise ValueError(f"the Minari dataset {source} is damaged: {error!r:.200}") from None
    _check_whole(dataset, episodes)
    seen = [_observations(episode) for episode in episodes]
    infos = _infos(episodes)
    key = "behavior_prob" if probabilities is None else probabilities
    if key and key not in infos and (probabilities or any(key in (episode.infos or {}) for episode in episodes)):
        raise ValueError(
            f"the Minari dataset must have {key!r} in the infos of every step; or pass behavior_prob=False"
        )
    for lacking in sorted((info or set()) - infos.keys())[:1]:
        raise ValueError(f"info= lists {lacking!r}, which is not in the infos of every step of the Minari dataset")
    return Log(
        obs=np.concatenate([each[:-1] for each in seen]),
        actions=np.concatenate([episode.actions for episode in episodes]),
        rewards=np.concatenate([episode.rewards for episode in episodes]),
        next_obs=np.concatenate([each[1:] for each in seen]),
        terminated=np.concatenate([episode.terminations for episode in episodes]),
        truncated=np.concatenate([episode.truncations for episode in episodes]),
        behavior_probs=infos.get(key),
        episode=np.repeat(np.arange(len(episodes)), [len(episode.rewards) for episode in episodes]),
        info={name: infos[name] for name in infos if (name not in (key, *NOT_KEPT) if info is None else name in info)},
        observation_space=dataset.observation_space,
        action_space=dataset.action_space,
        action_names=action_names,
    )


def _check_whole(dataset: Any, episodes: list[Any]) -> None:
    from minari.dataset.minari_storage import is_image_space

    steps = sum(len(episode.rewards) for episode in episodes)
    if not steps or steps != dataset.total_steps:
        raise ValueError(f"the Minari dataset should hold {dataset.total_steps:,} steps, and Minari gives {steps:,}")
    if getattr(dataset.storage, "jpeg_encoding", True) and is_image_space(dataset.observation_space):
        warn(
            "Minari stored these observations as JPEG images, so they are only near those that the agent saw",
            changes_values=False,
        )


def _observations(episode: Any) -> Column:
    seen = episode.observations
    seen = np.column_stack(seen) if isinstance(seen, tuple) else np.asarray(seen)
    if len(seen) != len(episode.rewards) + 1:
        raise ValueError(
            f"episode {episode.id} of the Minari dataset has {len(seen)} observations for {len(episode.rewards)} "
            "steps, and should have one more than steps"
        )
    return seen


def _infos(episodes: list[Any]) -> dict[str, Column]:
    """What every episode has for each step. The entry before those, where there is one, is from the reset."""
    found: dict[str, list[Column]] = {}
    for episode in episodes:
        steps = len(episode.rewards)
        for key, column in _flattened(episode.infos or {}):
            if column.ndim and len(column) in (steps, steps + 1):
                found.setdefault(key, []).append(column[-steps:])
    whole = {key: parts for key, parts in found.items() if len(parts) == len(episodes)}
    return {key: np.concatenate(parts) for key, parts in whole.items() if len({p.shape[1:] for p in parts}) == 1}


def _flattened(infos: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Column]]:
    for key, value in infos.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, np.asarray(value)
