"""manifest.json: the request that a folder answers."""

import hashlib
import json
import math
import re
from pathlib import Path
from typing import Any

import offpol_gym
from offpol_agents.study.sweeps.limits import MAX_STEPS
from offpol_agents.study.sweeps.opening import METRICS
from offpol_agents.study.sweeps.rollouts.source import METRIC
from offpol_agents.system import atomic_files, memory_limit

FORMAT_VERSION = 1
Request = dict[str, Any]

_EXPERIMENT = {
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
_LEARNER = {"learner": str, "grid": dict, "rule": str}
_HEAD_BYTES, _SMALL_BYTES = 4096, 2**20
_GROWTH = 40  # parsed JSON takes up to this many times the size of its text


def manifest_for(request: Request) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "package_version": offpol_gym.__version__, "request": request}


def stamp(request: Request, name: str) -> str:
    """What ties a file of this name to the request."""
    return hashlib.sha256(json.dumps([name, request], sort_keys=True).encode()).hexdigest()


def settings_in(learner: dict[str, Any]) -> int:
    return math.prod(len(values) for values in learner["grid"].values() if isinstance(values, list))


def require_fields(record: Any, kinds: dict[str, Any]) -> None:
    """Raise a `KeyError` that names the first field that is missing or of the wrong type."""
    for name, kind in kinds.items():
        if not isinstance(record, dict) or not isinstance(record.get(name), kind):
            raise KeyError(name)


def _are_looks(looks: Any) -> bool:
    """Rising whole numbers, from 1."""
    whole = isinstance(looks, list) and all(isinstance(look, int) for look in looks)
    return whole and looks[:1] == [1] and looks == sorted(set(looks))


def _check(manifest: dict[str, Any]) -> None:
    require_fields(manifest, {"package_version": str, "request": dict})
    require_fields(manifest["request"], {"kind": str, "experiments": list})
    if not manifest["request"]["experiments"]:
        raise KeyError("experiments")
    if not _are_looks(manifest["request"].get("looks", [1])):
        raise KeyError("looks")
    for experiment in manifest["request"]["experiments"]:
        require_fields(experiment, _EXPERIMENT)
        valid = {
            "name": re.fullmatch(r"[\w-]+", experiment["name"]),  # figures' files are named after it
            "metric": experiment["metric"] in METRICS,
            "runs": experiment["runs"] > 0,
            "steps": 0 < experiment["steps"] <= MAX_STEPS,
        }
        if bad := [name for name in valid if not valid[name]]:
            raise KeyError(bad[0])
        if experiment["metric"] == METRIC:
            require_fields(experiment.get("rollouts"), {"states": int, "taken": int})
        for learner in experiment["learners"]:
            require_fields(learner, _LEARNER)


def read(path: Path) -> dict[str, Any]:
    damaged = f"{path} is damaged or not a sweep's manifest"
    with path.open("rb") as file:
        head, size = file.read(_HEAD_BYTES), path.stat().st_size
        if size > _SMALL_BYTES:  # ours can be large, since it holds any features that were given
            if b'"format_version"' not in head:
                raise ValueError(f"{damaged} (it does not begin with a format_version)")
            memory_limit.require(_GROWTH * size, f"reading {path}")
        try:
            manifest = json.loads(head + file.read())
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{damaged} ({error!s:.200})") from None
    try:
        require_fields(manifest, {"format_version": int})
        atomic_files.check_version(path, manifest["format_version"], FORMAT_VERSION)
        _check(manifest)
    except KeyError as error:
        raise ValueError(f"{damaged}: bad or missing {error}") from None
    return manifest


def difference(old: Any, new: Any, place: str = "request") -> str:
    """Where two unequal requests first differ."""
    if place == "request" and old.keys() != new.keys():
        if old["kind"] != new["kind"]:
            return difference(old["kind"], new["kind"], "kind")
        return f"another version's {old['kind']}, with other experiments"
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        key = next(key for key in old if old[key] != new[key])
        owner = f"{old['learner']} " if old.keys() == _LEARNER.keys() else ""
        if (key == "task" and "rollouts" in old) or (place == "rollouts" and key == "sample"):
            return "the env, a prediction or the features have changed"
        if (owner and key == "rule") or (place == "experiments" and key == "task"):
            return f"the {owner}{key} has changed"
        return difference(old[key], new[key], owner + key)
    if isinstance(old, dict) and isinstance(new, dict) and old.get("metric") != new.get("metric"):
        return difference(old.get("metric"), new.get("metric"), "metric")
    if place in ("experiments", "learners") and isinstance(old, list) and isinstance(new, list):
        if len(old) == len(new):
            return next(difference(a, b, place) for a, b in zip(old, new, strict=True) if a != b)
        old, new = ([item.get("learner", item.get("name")) for item in side] for side in (old, new))
    return f"{place}: {old!s:.80} there, {new!s:.80} here"
