"""The commands `offpol evaluate`, for off-policy evaluation of a log, and `offpol record`, which makes a log."""

import argparse
import contextlib
import importlib
import itertools
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from offpol_agents.cli import arguments, flag_names, policies
from offpol_agents.core.method import suggestion
from offpol_agents.evaluation.api import evaluate as evaluate_log
from offpol_agents.evaluation.report import tables, text
from offpol_agents.evaluation.result import pairwise_differences
from offpol_agents.logs.log import Log
from offpol_agents.logs.reading import read_log
from offpol_agents.logs.schema.action_masks import MasksIfAny
from offpol_agents.sources.recording import record as record_log
from offpol_agents.system import atomic_files, dask_cluster
from offpol_agents.wrappers.names import find_env
from offpol_gym import Columns, Prediction, checks
from offpol_gym.distributions import Actions
from offpol_gym.predictions import policy_forms
from offpol_gym.predictions.action_info import bound_behavior
from offpol_gym.predictions.logged_steps import as_given
from offpol_gym.predictions.numbering import Numbering
from offpol_gym.predictions.policies import evaluate as evaluate_policy
from offpol_gym.predictions.policy_forms import AnyPolicy

_REGRESSOR_MODULES = ("dummy", "ensemble", "kernel_ridge", "linear_model", "neighbors", "neural_network", "svm", "tree")
_OPTIONAL_COLUMNS = ("episode", "behavior_prob", "terminated", "truncated", "time")


class _ColumnsIfAny(MasksIfAny):
    """A value for `read_log`'s `info=` that keeps the policies' columns too, and requires none of them."""

    names: Sequence[str] = ()
    masks = True

    def __contains__(self, name: object) -> bool:
        return name in self.names or (self.masks and super().__contains__(name))


def _split_names(values: Sequence[str] | None) -> list[str] | None:
    """Split a flag's values at their commas. None means that the flag was not given."""
    if values is None:
        return None
    return [name for value in values for name in value.split(",") if name]


def _action_space(args: argparse.Namespace, num_columns: int) -> gym.Space[Any] | None:
    """Build the action space from `--low` and `--high`, or from `--choices`. It is None if none of them was given."""
    low, high, choices = (arguments.parse_values(texts or ()) for texts in (args.low, args.high, args.choices))
    if not (low or high or choices):
        return None
    if choices and (low or high):
        raise ValueError("--low and --high are for continuous actions, and --choices for others; give only one kind")
    size = max(num_columns, len(low), len(high), len(choices))
    for flag, values in {"--low": low, "--high": high, "--choices": choices}.items():
        if len(values) not in (0, 1, size):
            raise ValueError(f"{flag} takes one value, or one for each of the action's {size} numbers, got {values}")
    if choices:
        return gym.spaces.MultiDiscrete(np.full(size, [checks.integer("--choices", value, 1) for value in choices]))
    lows = np.full(size, [checks.number("--low", value, inf=True) for value in low] or -np.inf)
    highs = np.full(size, [checks.number("--high", value, inf=True) for value in high] or np.inf)
    if not (lows < highs).all():
        raise ValueError(f"--low must be below --high, got {low} and {high}")
    return gym.spaces.Box(lows, highs, dtype=np.float64)


def _read_log(args: argparse.Namespace) -> Log:
    """Read the log, after working out which columns `--action` names."""
    if args.log is None:
        if len(args.action or ()) < 2:
            raise ValueError("say which log to read, as in: offpol evaluate LOG --policy POLICY")
        args.log = args.action.pop()  # --action takes several values, so it has swallowed a LOG that followed it
    if args.action and len(args.action) == 1 and "," in args.action[0]:
        with contextlib.suppress(ValueError):  # one column's name may have a comma
            return _read_with_action_columns(args, args.action)
    return _read_with_action_columns(args, _split_names(args.action) or [])


def _read_with_action_columns(args: argparse.Namespace, action_columns: list[str]) -> Log:
    """Translate the flags to `read_log`'s arguments, and call it."""
    options = {name: getattr(args, name) for name in ("reward", "sep", "decimal", "encoding", *_OPTIONAL_COLUMNS)}
    options |= {name: _split_names(getattr(args, name)) for name in ("obs", "next_obs", "actions", "observations")}
    options |= {name.replace("-", "_"): False for name in args.without if name != "action-mask"}
    if str(options["terminated"]).lower() == "true":
        options["terminated"] = True
    if len(action_columns) == 1:
        options["action"] = action_columns[0]
    else:
        options["action"] = action_columns or None
    options["action_space"] = _action_space(args, len(action_columns))
    if args.episodes_span_files:
        options["episodes_span_files"] = args.episodes_span_files == "yes"
    options["info"] = _spare_columns(args)
    return read_log(args.log, verify=not args.no_verify, **options)


def _spare_columns(args: argparse.Namespace) -> _ColumnsIfAny:
    """Choose the columns to keep, besides those that have a role."""
    kept = _ColumnsIfAny()
    kept.names = [name for spec in args.policy for name in _columns_of(spec)]
    kept.masks = "action-mask" not in args.without
    return kept


def _columns_of(spec: str) -> Sequence[str]:
    """Return the columns that a `--policy` reads."""
    loaded = arguments.load_user_object(spec)
    return loaded.names if isinstance(loaded, Columns) else policies.column_names(spec)


def _output_in_first_state(spec: str, policy: AnyPolicy, log: Log) -> Any:
    """Return what a policy gives for the log's first observation. A user's function may give anything."""
    if not callable(policy):
        return policy
    obs = as_given(next(log.pieces(1)).obs, log.observation_space)[0]
    states = policy_forms.states_of(log.observation_space, log.observation_names)
    try:
        return evaluate_policy(spec, policy, states.codes.get(obs, obs) if states else obs)
    except ValueError as error:
        shape = log.observation_shape
        raise ValueError(f"{spec} fails on the log's first observation, of shape {shape}: {error}") from error


def _predictions(args: argparse.Namespace, log: Log) -> list[Prediction]:
    """Build one prediction for each `--policy`."""
    if log.discrete_actions:
        return _discrete_predictions(args, log)
    parsed = {
        spec: policies.parse_array_policy(
            spec, log.continuous_actions, log.action_shape, args.deterministic, args.normalizer
        )
        for spec in args.policy
    }
    for spec, policy in parsed.items():
        box = getattr(_output_in_first_state(spec, policy, log), "actions", None)
        if log.action_space is None and isinstance(box, Actions) and np.isfinite([box.low, box.high]).any():
            raise ValueError(f"{spec} acts in {box}, and the log does not say its bounds. Give --low and --high")
    return [Prediction(spec, policy, discount=args.discount) for spec, policy in parsed.items()]


def _discrete_predictions(args: argparse.Namespace, log: Log) -> list[Prediction]:
    parsed = {
        spec: policies.parse_policy(spec, log.action_names, args.deterministic, args.normalizer) for spec in args.policy
    }
    actions = range(log.first_action, log.first_action + _count_actions(parsed, log))
    predictions = []
    for spec, policy in parsed.items():
        name = spec
        if isinstance(policy, int):
            is_named = spec in (log.action_names or ())
            action = log.first_action + policy if is_named else policy
            name = f"always {spec.strip()}"
            policy = policies.always(action, actions)
        predictions.append(Prediction(name, policy, discount=args.discount))
    return predictions


def _count_actions(parsed: dict[str, Any], log: Log) -> int:
    """Take the number of actions from the log, or else from the policies, or else from the highest action named."""
    outputs = [_output_in_first_state(spec, policy, log) for spec, policy in parsed.items()]
    sizes = [np.shape(output)[-1] for output in outputs if np.ndim(output) and np.size(output) > 1]
    if count := log.num_actions or max(sizes, default=0):
        return count
    logged = [int(piece.actions.max()) for piece in log.pieces()]
    always_taken = [policy for policy in parsed.values() if isinstance(policy, int)]
    return 1 + max(logged + always_taken) - log.first_action


def _load_from_file(flag: str, spec: str | None) -> Any:
    """Load the object that a flag names as FILE.py:NAME, or return None if the flag was not given."""
    if not spec:
        return spec
    loaded = arguments.load_user_object(spec)
    if loaded is None:
        raise ValueError(f"{flag} takes FILE.py:NAME, got {spec!r}")
    return loaded


def _parse_model(spec: str | None) -> object:
    """Load a regressor from the user's file, or build one of scikit-learn's with its defaults."""
    if spec is None or ":" in spec:
        return _load_from_file("--model", spec)
    from sklearn.base import RegressorMixin

    members = (vars(importlib.import_module(f"sklearn.{module}")).items() for module in _REGRESSOR_MODULES)
    regressors = {
        name: member
        for name, member in itertools.chain(*members)
        if isinstance(member, type) and issubclass(member, RegressorMixin) and hasattr(member, "fit")
    }
    if spec not in regressors:
        raise ValueError(
            f"--model takes FILE.py:NAME or the name of a scikit-learn regressor, got {spec!r}. "
            f"{suggestion(spec, regressors)}"
        )
    try:
        return regressors[spec]()
    except TypeError:
        raise ValueError(f"{spec} needs arguments, so make one in a file, and pass --model FILE.py:NAME") from None


def _parse_horizon(spec: str | None) -> float | None:
    if spec is None:
        return None
    return (
        math.inf if spec.lower() == "inf" else checks.integer("--horizon, if not inf,", arguments.parse_value(spec), 1)
    )


def evaluate(args: argparse.Namespace) -> None:
    """Run `offpol evaluate`: print each policy's value and each pair's difference, and write any JSON or HTML."""
    with flag_names.in_messages(typed=args.policy):
        _evaluate(args)


def _evaluate(args: argparse.Namespace) -> None:
    confidence = checks.number("--confidence", arguments.parse_value(args.confidence), 0, 1)
    if confidence in (0, 1):
        raise ValueError(f"--confidence must be between 0 and 1, such as 0.95, got {args.confidence}")
    args.discount = checks.number("--discount", arguments.parse_value(args.discount), 0, 1)
    horizon = _parse_horizon(args.horizon)
    model = _parse_model(args.model)
    log = _read_log(args)
    features = _load_from_file("--features", args.features)
    predictions = _predictions(args, log)
    with dask_cluster.by_value(arguments.loaded_user_modules()) if args.scheduler else contextlib.nullcontext():
        result = evaluate_log(
            log,
            predictions,
            features,
            confidence=confidence,
            client=args.scheduler,
            estimator=args.estimator,
            model=model,
            horizon=horizon,
        )
    print(flag_names.translate(str(result), typed=args.policy))
    if pairs := pairwise_differences(result):
        print(f"\n{text.format_table(tables.differences(pairs, result.confidence))}")
    if args.json:
        with atomic_files.atomic(args.json) as file:
            file.write(json.dumps(result.to_dict() | {"log": args.log}, indent=1).encode() + b"\n")
    if args.html:
        result.to_html(args.html, title=args.log)


def record(args: argparse.Namespace) -> None:
    """Run `offpol record`: step an env under a behavior policy, and save the steps as a log."""
    env = gym.make(args.env if args.env in gym.registry or ":" in args.env else find_env(args.env))
    if Path(args.out).suffix.lower() not in (".csv", ".parquet"):
        raise ValueError(f"--out must end in .csv or .parquet, got {args.out!r}")
    steps = checks.integer("--steps", args.steps, 1)
    with flag_names.in_messages(typed=[args.behavior] if args.behavior else []):
        behavior = None if args.behavior is None else _parse_behavior(args.behavior, env)
        log = record_log(env, steps, args.seed, behavior)
    log.save(args.out)
    example = _example_policy(env.action_space)
    print(f"Wrote {len(log):,} steps to {args.out}. Next, try: offpol evaluate {args.out} --policy {example}")


def _parse_behavior(spec: str, env: gym.Env[Any, Any]) -> Any:
    """Parse `--behavior` as probabilities or a distribution, or a function from the observation to either."""
    space = env.action_space
    if not isinstance(space, gym.spaces.Discrete):
        return policies.parse_array_policy(spec, isinstance(space, gym.spaces.Box), space.shape or ())
    actions = Numbering("action", int(space.start), int(space.n))
    domain = policy_forms.Domain(actions, policy_forms.states_of(env.observation_space))
    behavior = bound_behavior("--behavior", policies.parse_policy(spec, None), domain)
    return (lambda obs: actions.probabilities("--behavior", behavior(obs))) if callable(behavior) else behavior


def _example_policy(space: gym.Space[Any]) -> str:
    if isinstance(space, gym.spaces.Discrete):
        return "0"
    if isinstance(space, gym.spaces.Box):
        return "gaussian:0:0.5"
    return "FILE.py:NAME"
