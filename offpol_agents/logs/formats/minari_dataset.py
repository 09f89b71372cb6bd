"""Read a log from a Minari dataset, or from its folder."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from offpol_agents.logs.formats.base import refuse_table_options
from offpol_agents.logs.log import Log
from offpol_agents.logs.messages import warn
from offpol_agents.logs.options import ColumnChoice, ReadOptions
from offpol_agents.logs.rows import Column
from offpol_agents.logs.schema import values
from offpol_agents.logs.writing.step_buffer import UNLOGGED_INFO_KEYS
from offpol_agents.system import extras, memory_limit

if TYPE_CHECKING:
    from minari import EpisodeData, MinariDataset

_BYTES_PER_NUMBER = 48  # the memory to allow, over all the copies that are made
_ARROW_BATCH_ROWS = 2**15
_SCALARS_PER_STEP = 3  # the reward and the two flags


class MinariFormat:
    """A `minari.MinariDataset`, or the folder of one. `behavior_prob=` names a key of its infos."""

    description = "a Minari dataset"

    def matches(self, source: object) -> bool:
        if isinstance(source, Path):
            return _data_folder(source) is not None
        # Whoever has a dataset has imported Minari, so we need not.
        return isinstance(source, getattr(sys.modules.get("minari"), "MinariDataset", ()))

    def open(self, source: Path | MinariDataset, options: ReadOptions) -> Log:
        refuse_table_options(self.description, options, allowed="behavior_prob")
        dataset, episodes = _load(source)
        observations = [_observations(episode) for episode in episodes]
        infos = _info_columns(episodes)
        probability_key = _probability_key(options.columns["behavior_prob"], infos, episodes)
        info = _kept_info(infos, options.info_keys, probability_key)
        return Log(
            obs=np.concatenate([episode_obs[:-1] for episode_obs in observations]),
            actions=np.concatenate([episode.actions for episode in episodes]),
            rewards=np.concatenate([episode.rewards for episode in episodes]),
            next_obs=np.concatenate([episode_obs[1:] for episode_obs in observations]),
            terminated=np.concatenate([episode.terminations for episode in episodes]),
            truncated=np.concatenate([episode.truncations for episode in episodes]),
            behavior_probs=None if probability_key is None else infos.get(probability_key),
            episode=np.repeat(np.arange(len(episodes)), [len(episode.rewards) for episode in episodes]),
            info=info,
            observation_space=dataset.observation_space,
            action_space=dataset.action_space,
            action_names=cast("list[str] | None", options.actions),  # `Log` refuses anything else
        )


def _data_folder(path: Path) -> Path | None:
    """Return the folder that holds Minari's metadata, or None if the path is not a dataset's."""
    for folder in (path / "data", path):
        metadata = folder / "metadata.json"
        if metadata.is_file() and b'"minari_version"' in metadata.read_bytes():
            return folder
    return None


def _open_folder(path: Path) -> MinariDataset:
    extras.require("logs", only=("h5py", "minari", "pandas", "pyarrow"))
    import minari
    from minari.dataset.minari_storage import MinariStorage

    folder = _data_folder(path)
    # Without its spaces, Minari would make the dataset's env, and so import whatever the file names.
    if not {"observation_space", "action_space"} <= MinariStorage.read_raw_metadata(folder).keys():
        raise ValueError(f"{path} does not state its spaces. If you trust it, open it with minari and pass the dataset")
    return minari.MinariDataset(folder)


def _load(source: Path | MinariDataset) -> tuple[MinariDataset, list[EpisodeData]]:
    """Return the dataset, and those of its episodes that have any steps."""
    try:
        dataset = _open_folder(source) if isinstance(source, Path) else source
        values.check_action_space(dataset.action_space)
        obs_shape = values.observation_shape(dataset.observation_space)
        numbers_per_step = int(np.prod(obs_shape) + np.prod(dataset.action_space.shape)) + _SCALARS_PER_STEP
        memory_limit.require(_BYTES_PER_NUMBER * int(dataset.total_steps) * numbers_per_step, "this Minari dataset")
        episodes = [episode for episode in _episodes(dataset) if len(episode.rewards)]
    except (OSError, KeyError, AssertionError) as error:
        raise ValueError(f"the Minari dataset {source} is damaged: {error!r:.200}") from None
    steps = sum(len(episode.rewards) for episode in episodes)
    if not steps or steps != dataset.total_steps:
        raise ValueError(f"the Minari dataset should hold {dataset.total_steps:,} steps, and Minari gives {steps:,}")
    _warn_of_lossy_images(dataset)
    return dataset, episodes


def _episodes(dataset: MinariDataset) -> Iterator[EpisodeData]:
    """Yield the episodes. Minari takes each batch of Arrow rows for an episode, so it can't read a longer one."""
    if dataset.storage.FORMAT in ("arrow", "parquet") and dataset.total_steps >= _ARROW_BATCH_ROWS:
        lengths = [entry["total_steps"] for entry in dataset.storage.get_episode_metadata(dataset.episode_indices)]
        if max(lengths) >= _ARROW_BATCH_ROWS:
            return (_whole_arrow_episode(dataset, int(index)) for index in dataset.episode_indices)
    return dataset.iterate_episodes()


def _whole_arrow_episode(dataset: MinariDataset, index: int) -> EpisodeData:
    import pyarrow.dataset
    from minari import EpisodeData

    # These are private, and Minari has no other way to decode rows that it did not read itself.
    from minari.dataset._storages.arrow_storage import _decode_info, _decode_space

    storage = dataset.storage
    folder = Path(storage.data_path) / str(index)
    table = pyarrow.dataset.dataset(folder, format=storage.FORMAT, ignore_prefixes=["_", ".", "metadata"]).to_table()
    columns = {name: table[name].combine_chunks() for name in table.column_names}
    # The last row holds the final observation, and padding.
    terminations = np.asarray(columns["terminations"])[:-1]
    truncations = np.asarray(columns["truncations"])[:-1]
    if (terminations | truncations)[:-1].any():
        raise ValueError(
            f"episode {index} of the Minari dataset ends before its last row, so its rows are out of order"
        )
    return EpisodeData(
        id=index,
        observations=_decode_space(dataset.observation_space, columns["observations"], storage.jpeg_encoding),
        actions=_decode_space(dataset.action_space, columns["actions"][:-1], storage.jpeg_encoding),
        rewards=np.asarray(columns["rewards"])[:-1],
        terminations=terminations,
        truncations=truncations,
        infos=_decode_info(columns["infos"]) if "infos" in columns else {},
    )


def _warn_of_lossy_images(dataset: MinariDataset) -> None:
    from minari.dataset.minari_storage import is_image_space

    if getattr(dataset.storage, "jpeg_encoding", True) and is_image_space(dataset.observation_space):
        warn(
            "Minari stored these observations as JPEG images, so they are only near those that the agent saw",
            changes_values=False,
        )


def _observations(episode: EpisodeData) -> Column:
    """Return an episode's observations, of which there is one more than there are steps."""
    stored = episode.observations
    observations = np.column_stack(stored) if isinstance(stored, tuple) else np.asarray(stored)
    if len(observations) != len(episode.rewards) + 1:
        raise ValueError(
            f"episode {episode.id} of the Minari dataset has {len(observations)} observations for "
            f"{len(episode.rewards)} steps, and should have one more than steps"
        )
    return observations


def _probability_key(choice: ColumnChoice, infos: dict[str, Column], episodes: list[EpisodeData]) -> str | None:
    """Return the key of the infos that holds the behavior's probabilities, if the dataset has them."""
    key = "behavior_prob" if choice is None else choice
    if not key:
        return None
    is_needed = choice is not None or any(key in (episode.infos or {}) for episode in episodes)
    if key not in infos and is_needed:
        raise ValueError(
            f"the Minari dataset must have {key!r} in the infos of every step; or pass behavior_prob=False"
        )
    return str(key)


def _kept_info(infos: dict[str, Column], keys: frozenset[str] | None, probability_key: str | None) -> dict[str, Column]:
    """Return the columns that `info=` asks for. None for `keys` asks for all but those that a log leaves out."""
    if keys is None:
        return {key: column for key, column in infos.items() if key not in (probability_key, *UNLOGGED_INFO_KEYS)}
    missing = keys - infos.keys()
    if missing:
        raise ValueError(f"info= lists {min(missing)!r}, which is not in the infos of every step of the Minari dataset")
    return {key: column for key, column in infos.items() if key in keys}


def _info_columns(episodes: list[EpisodeData]) -> dict[str, Column]:
    """Return a column for each key of the infos that has a value of one shape at every step of every episode."""
    parts_by_key: dict[str, list[Column]] = {}
    for episode in episodes:
        steps = len(episode.rewards)
        for key, column in _flatten(episode.infos or {}):
            if column.ndim and len(column) in (steps, steps + 1):  # an extra first entry is from the reset
                parts_by_key.setdefault(key, []).append(column[-steps:])
    return {
        key: np.concatenate(parts)
        for key, parts in parts_by_key.items()
        if len(parts) == len(episodes) and len({part.shape[1:] for part in parts}) == 1
    }


def _flatten(infos: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Column]]:
    """Yield the arrays in nested dicts, with their keys joined by dots."""
    for key, value in infos.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, _with_words_as_text(np.asarray(value))


def _with_words_as_text(column: Column) -> Column:
    """Decode the words that HDF5 gives back as bytes, which would never equal a string."""
    if column.dtype.kind in "OS" and column.size and all(isinstance(cell, bytes) for cell in column.flat):
        with contextlib.suppress(UnicodeDecodeError):
            return np.array([cell.decode() for cell in column.flat]).reshape(column.shape)
    return column
