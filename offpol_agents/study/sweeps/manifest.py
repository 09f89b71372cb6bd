"""Build, read and compare manifest.json, which holds a folder's *request*: all that determines its results."""

import hashlib
import json
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import offpol_gym
from offpol_agents.study.sweeps import rule_hash
from offpol_agents.study.sweeps.grid import Experiment
from offpol_agents.study.sweeps.memory_estimate import MAX_STEPS
from offpol_agents.study.sweeps.rollouts.rollout_source import ROLLOUT_METRIC
from offpol_agents.study.sweeps.source_selection import METRICS
from offpol_agents.system import memory_limit
from offpol_agents.system.format_version import check_version
from offpol_gym.tabular import tables

if TYPE_CHECKING:
    from offpol_agents.study.sweeps.groups import Group

FORMAT_VERSION = 1
NAME = "manifest.json"
Request = dict[str, Any]  # plain JSON, as docs/formats.md describes it

_EXPERIMENT_FIELDS: dict[str, type] = {
    "name": str,
    "env": str,
    "env_args": dict,
    "time_limit": int,
    "features_follow_seed": bool,
    "task": str,
    "metric": str,
    "runs": int,
    "steps": int,
    "learners": list,
}
_LEARNER_FIELDS: dict[str, type] = {"learner": str, "grid": dict, "rule": str}
_HEAD_BYTES = 4096
_UNCHECKED_BYTES = 2**20  # a larger file is examined before it is parsed
_PARSING_GROWTH = 40  # parsed JSON takes up to this many times the size of its text


def make_request(kind: str, experiments: Sequence[Experiment], groups: Sequence["Group"]) -> Request:
    """Describe all that determines the results of some experiments, as plain JSON.

    Args:
        kind: `"sweep"`, `"study"` or `"quick study"`.
        experiments: what is to be run.
        groups: the groups of all their settings, which hold the hashes of the rules.
    """
    entries = [
        _experiment_entry(experiment, [group for group in groups if group.experiment is experiment])
        for experiment in experiments
    ]
    return as_json({"kind": kind, "experiments": entries})


def _experiment_entry(experiment: Experiment, groups: Sequence["Group"]) -> dict[str, Any]:
    learners = []
    for grid in experiment.grids:
        name = grid.method.name
        hashes = [group.rule_hash for group in groups if group.method.name == name]
        learners.append({"learner": name, "grid": grid.manifest_entry(), "rule": rule_hash.digest(hashes)})
    source = experiment.source
    return {
        "name": experiment.name,
        "env": source.name,
        "env_args": source.env_args,
        "time_limit": source.time_limit,
        "features_follow_seed": source.features_follow_seed,
        **source.manifest_fields(),
        "metric": source.metric,
        "runs": experiment.runs,
        "steps": experiment.steps,
        "learners": learners,
    }


def as_json(value: object) -> Any:
    """Convert a value to the form that it has in a manifest. Infinity and NaN become text, since JSON lacks them."""
    return json.loads(json.dumps(value, default=_convert_env_argument), parse_constant=str)


def _convert_env_argument(value: Any) -> object:
    """Convert an argument of an env that JSON has no form for."""
    if isinstance(value, offpol_gym.TabularTask):
        return value.fingerprint()
    if getattr(value, "shape", None) == ():
        return value.item()
    if isinstance(value, set | frozenset):
        return list(value)
    return tables.dense("each of env_args", value).tolist()


def manifest_for(request: Request) -> dict[str, Any]:
    """Return the whole contents of manifest.json."""
    return {"format_version": FORMAT_VERSION, "package_version": offpol_gym.__version__, "request": request}


def stamp(request: Request, file_name: str) -> str:
    """Return the hash that is written into a file of this name, to show that it belongs to the request."""
    return hashlib.sha256(json.dumps([file_name, request], sort_keys=True).encode()).hexdigest()


def count_settings(grid: Mapping[str, object]) -> int:
    """Count the settings of a learner's grid, as a request stores it."""
    return math.prod(len(values) for values in grid.values() if isinstance(values, list))


def read(path: Path) -> dict[str, Any]:
    """Read a manifest, and raise `ValueError` if it is damaged, too large or of a later format."""
    damaged = f"{path} is damaged or not a sweep's manifest"
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        size = path.stat().st_size
        if size > _UNCHECKED_BYTES:  # a real manifest can be large, since it holds any table of features in env_args
            if b'"format_version"' not in head:
                raise ValueError(f"{damaged} (it does not begin with a format_version)")
            memory_limit.require(_PARSING_GROWTH * size, f"reading {path}")
        try:
            manifest = json.loads(head + file.read())
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{damaged} ({error!s:.200})") from None
    try:
        require_fields(manifest, {"format_version": int})
        check_version(path, manifest["format_version"], FORMAT_VERSION)
        require_fields(manifest, {"package_version": str, "request": dict})
        _check_request(manifest["request"])
    except KeyError as error:
        raise ValueError(f"{damaged}: bad or missing {error}") from None
    return manifest


def require_fields(record: object, field_types: Mapping[str, type]) -> None:
    """Raise a `KeyError` that names the first field that is missing or of the wrong type."""
    for name, field_type in field_types.items():
        if not isinstance(record, dict) or not isinstance(record.get(name), field_type):
            raise KeyError(name)


def _check_request(request: Request) -> None:
    """Raise a `KeyError` that names the first invalid field."""
    require_fields(request, {"kind": str, "experiments": list})
    if not request["experiments"]:
        raise KeyError("experiments")
    if "looks" in request and not _are_valid_looks(request["looks"]):
        raise KeyError("looks")
    for experiment in request["experiments"]:
        require_fields(experiment, _EXPERIMENT_FIELDS)
        validity = {
            "name": re.fullmatch(r"[\w-]+", experiment["name"]) is not None,  # figures' files are named after it
            "metric": experiment["metric"] in METRICS,
            "runs": experiment["runs"] > 0,
            "steps": 0 < experiment["steps"] <= MAX_STEPS,
        }
        for name, is_valid in validity.items():
            if not is_valid:
                raise KeyError(name)
        if experiment["metric"] == ROLLOUT_METRIC:
            require_fields(experiment.get("rollouts"), {"states": int, "taken": int})
        for learner in experiment["learners"]:
            require_fields(learner, _LEARNER_FIELDS)


def _are_valid_looks(looks: object) -> bool:
    """Whether this is a list of increasing integers that starts at 1."""
    if not isinstance(looks, list) or not all(isinstance(look, int) for look in looks):
        return False
    return looks[:1] == [1] and looks == sorted(set(looks))


def first_difference(stored: Request, new: Request) -> str:
    """Say where a folder's request first differs from a new one. They must not be equal."""
    if stored.keys() == new.keys():
        return _difference(stored, new, "request")
    if stored["kind"] != new["kind"]:
        return _difference(stored["kind"], new["kind"], "kind")
    return f"another version's {stored['kind']}, with other experiments"


def _difference(stored: object, new: object, field: str) -> str:
    """Say how the two values of a field differ, descending into them while they have the same structure."""
    if isinstance(stored, dict) and isinstance(new, dict):
        if stored.keys() == new.keys():
            return _difference_in_record(stored, new, field)
        if stored.get("metric") != new.get("metric"):  # which explains why an experiment has other fields
            return _difference(stored.get("metric"), new.get("metric"), "metric")
    if field in ("experiments", "learners") and isinstance(stored, list) and isinstance(new, list):
        if len(stored) == len(new):
            pairs = zip(stored, new, strict=True)
            return next(_difference(old_item, new_item, field) for old_item, new_item in pairs if old_item != new_item)
        stored = _entry_names(stored)
        new = _entry_names(new)
    return f"{field}: {stored!s:.80} in the folder, {new!s:.80} now"


def _difference_in_record(stored: dict[str, Any], new: dict[str, Any], field: str) -> str:
    """Name the first key whose values differ. A hash would tell the user nothing, so say what it is a hash of."""
    key = next(key for key in stored if stored[key] != new[key])
    if stored.keys() == _LEARNER_FIELDS.keys():
        if key == "rule":
            return f"the {stored['learner']} rule has changed"
        return _difference(stored[key], new[key], f"{stored['learner']} {key}")
    if (key == "task" and "rollouts" in stored) or (field == "rollouts" and key == "sample"):
        return "the env, a prediction or the features have changed"
    if field == "experiments" and key == "task":
        return "the task has changed"
    return _difference(stored[key], new[key], key)


def _entry_names(entries: list[dict[str, Any]]) -> list[object]:
    return [entry.get("learner", entry.get("name")) for entry in entries]
