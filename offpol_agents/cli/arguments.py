"""From what people type to envs, learners and numbers."""

import argparse
import ast
import importlib.util
import math
import re
import sys
import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import gymnasium as gym

from offpol_agents.core.method import REQUIRED, method_of
from offpol_agents.wrappers.base import Env, LearnerWrapper
from offpol_agents.wrappers.names import find_env, find_learner, make_registered
from offpol_gym import TabularEnv, TabularTask, checks, task_from_map, tasks, user_warnings, wrapper_utils
from offpol_gym.conformance import wrapped_task
from offpol_gym.pole_env import LinearQuadraticEnv

PARAMETERS = {
    "alpha": "the step size, such as 0.01 or 2^-8",
    "lam": "the trace parameter λ",
    "zeta": "ABTD's trace parameter ζ",
    "eta": "the ratio of the second step size to alpha",
    "beta": "the β of ETDBeta and LSETD",
    "correction": "where ρ goes: full or partial",
    "weighting": "for the learners with two step sizes: excursion, emphatic or alternative-life",
    "regularization": "TDRC's pull on h",
    "horizon": "the steps that AutoTD remembers",
    "c_bar": "VTrace's cap in the trace",
    "rho_bar": "VTrace's cap in the update",
    "psi_0": "ABTD's ψ_0",
    "psi_max": "ABTD's ψ_max",
}
ENV_ARGUMENTS = {
    "features": "tabular; on the random walk also inverted or dependent; in a sweep also FILE.py:NAME, a function",
    "feature_seed": "which random features Collision gets",
    "retreat": "what Collision's retreat does to the episode: terminate, or continue as in the paper",
    "num_tilings": "tilings on the rooms",
    "gamma": "the discount",
}
DEFAULTS = {"alpha": 2.0**-8, "beta": 0.8}  # for the two parameters that the classes require
_LOADED = "user_"  # what the name of a module made from a file begins with
_POWER = r"(\d+(?:\.\d*)?)(?:\^|\*\*)\(?([-+]?\d+(?:\.\d+)?)\)?"


def value(text: str) -> Any:
    """A number such as 0.5, 1/4 or 2^-8, a Python literal such as [[2, 2]], or else the text itself."""
    text = text.strip().replace("−", "-")
    try:
        if power := re.fullmatch(_POWER, text):
            return float(power[1]) ** float(power[2])
        if fraction := re.fullmatch(r"([\d.]+)/([\d.]+)", text):
            return float(fraction[1]) / float(fraction[2])
        return float(text) if text.lower() in ("inf", "nan") else ast.literal_eval(text)
    except ArithmeticError:
        return math.nan
    except (ValueError, SyntaxError):
        return text.lower()


def values(words: Iterable[str]) -> list[Any]:
    """Values apart by spaces or commas. `2^-8..2^-4` is every power in between."""
    found = []
    for word in filter(None, ",".join(words).split(",")):
        if span := re.fullmatch(r"(\d+)\^([-+]?\d{1,3})\.\.\1\^([-+]?\d{1,3})", word.strip()):
            low, high = sorted((int(span[2]), int(span[3])))
            found += [value(f"{span[1]}^{exponent}") for exponent in range(low, high + 1)]
        else:
            found.append(value(word))
    return found


def count(text: str) -> int:
    number = value(text)
    if isinstance(number, bool) or not isinstance(number, int | float) or number < 0 or number % 1:
        raise argparse.ArgumentTypeError(f"must be a whole number >= 0, such as 20000 or 1e5, got {text!r}")
    return int(number)


def _with_pairs(
    flagged: dict[str, Any], flag: str, items: Iterable[str], parse: Callable[[str], Any]
) -> dict[str, Any]:
    """The values of the named flags, and those of a flag that takes NAME=VALUE. As with flags, lists add up."""
    given = dict(flagged)
    for item in items:
        word, sign, text = item.partition("=")
        if not sign:
            raise ValueError(f"{flag} takes NAME=VALUE, got {word!r}")
        name, parsed = word.replace("-", "_"), parse(text)
        if parse is _several:
            parsed = given.get(name, []) + parsed
        elif name in flagged and flagged[name] != parsed:
            raise ValueError(f"{name} is given twice, by its own flag and by {flag}")
        given[name] = parsed
    return given


def _several(text: str) -> list[Any]:
    return values([text])


def parameters(args: argparse.Namespace, several: bool = False) -> dict[str, Any]:
    parse: Any = values if several else value
    given = {name: parse(getattr(args, name)) for name in PARAMETERS if getattr(args, name) is not None}
    return _with_pairs(given, "--param", args.param, _several if several else value)


def loaded_files() -> list[Any]:
    """The modules that `from_file` has made, which no other process can import."""
    return [module for name, module in list(sys.modules.items()) if name.startswith(_LOADED)]


def from_file(spec: str) -> Any:
    """The object that `FILE.py:NAME` names, or None if `spec` is not of that form."""
    file, _, name = spec.rpartition(":")
    if spec.endswith(".py"):
        raise ValueError(f"say which object of that file to use, as in {spec}:NAME")
    if not file.endswith(".py"):
        return None
    path = Path(file).resolve()
    if not path.is_file():
        raise ValueError(f"there is no file {file}")
    key = _LOADED + re.sub(r"\W", "_", str(path))
    if key not in sys.modules:
        source: Any = importlib.util.spec_from_file_location(key, path)
        module = sys.modules[key] = importlib.util.module_from_spec(source)
        sys.path.append(str(path.parent))
        try:
            # Python's bytecode cache would miss an edit made within the same second.
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
        except Exception as error:
            del sys.modules[key]
            lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
            where = f"{file}, line {lines[-1]}" if lines else file
            raise ValueError(f"{where}: {type(error).__name__}: {error}") from error
    if not hasattr(sys.modules[key], name):
        raise ValueError(f"{file} defines no {name!r}")
    return getattr(sys.modules[key], name)


def learner_class(spec: str) -> type[LearnerWrapper]:
    learner = from_file(spec) or find_learner(spec)
    method_of(learner)
    return learner


def _env_arguments(args: argparse.Namespace) -> dict[str, Any]:
    given = {name: value(getattr(args, name)) for name in ENV_ARGUMENTS if getattr(args, name) is not None}
    return _with_pairs(given, "--env-arg", args.env_arg, value)


def sweep_source(args: argparse.Namespace) -> tuple[Any, dict[str, Any], Any]:
    """As `env_source`, and a feature function or None. A sweep also takes an env, or a function that makes one."""
    env, features = from_file(args.env), from_file(args.features or "")
    made = isinstance(env, gym.Env) or callable(env)
    env, given = (env, _env_arguments(args)) if made else env_source(args)
    if features is not None:
        del given["features"]
    return env, given, features


def env_source(args: argparse.Namespace) -> tuple[str | TabularTask, dict[str, Any]]:
    """An id or a task, and the arguments that are still to be applied to it."""
    given = _env_arguments(args)
    if (task := from_file(args.env)) is not None:
        if not isinstance(task, TabularTask):
            raise ValueError(f"{args.env} must be a TabularTask, got {task!r}")
        return task, given
    path = Path(args.env)
    try:
        env_id = find_env(args.env)
    except ValueError:
        if not path.is_file():
            if path.suffix:
                raise ValueError(f"there is no map file {path}") from None
            raise
        drawing = {name: given.pop(name) for name in ("num_tilings", "gamma", "skewed_cells") if name in given}
        return task_from_map(path, name=path.stem, **drawing), given
    if path.is_file():
        user_warnings.warn(f"{args.env} is taken for {env_id}; for the file of that name, write ./{args.env}")
    return env_id, given


def make_env(args: argparse.Namespace) -> Env:
    """An env that samples its task and does no more, since the commands show the task's exact solutions."""
    source, given = env_source(args)
    if isinstance(source, str):
        env = make_registered(source, given)
        if isinstance(task := task_of(env), TabularTask):
            wrapped_task.check_replayable(env, task, f"offpol {args.command}", getattr(args, "steps", None) or 0)
        else:
            _require_plain_pole(env, f"offpol {args.command}")
        return env
    limit = given.pop("max_episode_steps", None)
    shown = {name: given.pop(name) for name in ("render_mode", "prediction") if name in given}
    env = TabularEnv(tasks.build(source, **given), **shown)
    return env if limit is None else gym.wrappers.TimeLimit(env, checks.integer("max_episode_steps", limit, 1))


def _require_plain_pole(env: Env, user: str) -> None:
    for layer in wrapper_utils.layers(env):
        if type(layer) is not LinearQuadraticEnv and not wrapper_utils.is_known(layer):
            raise ValueError(f"{user} shows the pole's exact solutions, so it can't apply {type(layer).__name__}")


def task_of(env: Env) -> tasks.Task:
    """The innermost env's task. A wrapper may have a `task` of its own that is something else."""
    if not isinstance(env.unwrapped, TabularEnv | LinearQuadraticEnv):
        raise ValueError(f"{env.unwrapped} is not a tabular prediction task; `offpol list` shows those")
    return env.unwrapped.task


def make_learner(args: argparse.Namespace) -> LearnerWrapper:
    env, learner = make_env(args), learner_class(args.learner)
    required = [name for name, default in learner.method.defaults.items() if default is REQUIRED]
    given: dict[str, Any] = {name: DEFAULTS[name] for name in required if name in DEFAULTS}
    given |= parameters(args)
    learner.method.check(given)
    return learner(env, **given)
