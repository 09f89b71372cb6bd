"""`offpol evaluate` and `offpol record`."""

import argparse
import contextlib
import importlib
import itertools
import json
import math
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from offpol_agents.cli import arguments, policies
from offpol_agents.core.method import suggestion
from offpol_agents.evaluation.api import evaluate as evaluate_log
from offpol_agents.evaluation.report import tables, text
from offpol_agents.evaluation.report.data import Answer, Pair
from offpol_agents.logs.log import Log
from offpol_agents.logs.reading import read_log
from offpol_agents.logs.schema.action_masks import MasksIfAny
from offpol_agents.sources.recording import record as record_log
from offpol_agents.system import atomic_files, dask_cluster
from offpol_agents.wrappers.names import find_env
from offpol_gym import Prediction, checks
from offpol_gym.distributions import Actions
from offpol_gym.predictions.logged_steps import as_given

_REGRESSOR_MODULES = ("dummy", "ensemble", "kernel_ridge", "linear_model", "neighbors", "neural_network", "svm", "tree")
_OPTIONAL = ("episode", "behavior_prob", "terminated", "truncated", "time")


def _names(words: Sequence[str] | None) -> Any:
    return words and [name for word in words for name in word.split(",") if name]


def _action_space(args: argparse.Namespace, columns: int) -> gym.Space[Any] | None:
    low, high, choices = (arguments.values(words or ()) for words in (args.low, args.high, args.choices))
    if not (low or high or choices):
        return None
    if choices and (low or high):
        raise ValueError("--low and --high are for continuous actions, and --choices for others; give only one kind")
    size = max(columns, len(low), len(high), len(choices))
    for flag, values in {"--low": low, "--high": high, "--choices": choices}.items():
        if len(values) not in (0, 1, size):
            raise ValueError(f"{flag} takes one value, or one for each of the action's {size} numbers, got {values}")
    if choices:
        return gym.spaces.MultiDiscrete(np.full(size, [checks.integer("--choices", each, 1) for each in choices]))
    lows = np.full(size, [checks.number("--low", each, inf=True) for each in low] or -np.inf)
    highs = np.full(size, [checks.number("--high", each, inf=True) for each in high] or np.inf)
    if not (lows < highs).all():
        raise ValueError(f"--low must be below --high, got {low} and {high}")
    return gym.spaces.Box(lows, highs, dtype=np.float64)


def _read(args: argparse.Namespace) -> Log:
    if args.log is None:
        if len(args.action or ()) < 2:
            raise ValueError("say which log to read, as in: offpol evaluate LOG --policy POLICY")
        args.log = args.action.pop()
    if args.action and len(args.action) == 1 and "," in args.action[0]:
        with contextlib.suppress(ValueError):  # one column's name may have a comma
            return _read_with(args, args.action)
    try:
        return _read_with(args, _names(args.action) or [])
    except ValueError as error:
        if "action_space" not in str(error):
            raise
        raise ValueError(f"{error}. On the command line, action_space is --low and --high, or --choices") from None


def _read_with(args: argparse.Namespace, action: list[str]) -> Log:
    given = {name: getattr(args, name) for name in ("reward", "sep", "decimal", "encoding", *_OPTIONAL)}
    given |= {name: _names(getattr(args, name)) for name in ("obs", "next_obs", "actions", "observations")}
    given |= {name.replace("-", "_"): False for name in args.without if name != "action-mask"}
    given["action"] = action[0] if len(action) == 1 else action or None
    given["action_space"] = _action_space(args, len(action))
    if args.episodes_span_files:
        given["episodes_span_files"] = args.episodes_span_files == "yes"
    info = "action-mask" not in args.without and MasksIfAny()
    return read_log(args.log, info=info, verify=not args.no_verify, **given)


def _in_first_state(spec: str, policy: Any, log: Log) -> Any:
    if not callable(policy):
        return policy
    try:
        return policy(as_given(next(log.pieces(1)).obs, log.observation_space)[0])
    except ValueError as error:
        shape = log.observation_shape
        raise ValueError(f"{spec} fails on the log's first observation, of shape {shape}: {error}") from error


def _predictions(args: argparse.Namespace, log: Log) -> list[Prediction]:
    if log.discrete_actions:
        return _discrete_predictions(args, log)
    chosen = {
        spec: policies.distribution(spec, log.continuous_actions, log.action_shape, args.deterministic, args.normalizer)
        for spec in args.policy
    }
    for spec, each in chosen.items():
        box = getattr(_in_first_state(spec, each, log), "actions", None)
        if log.action_space is None and isinstance(box, Actions) and np.isfinite([box.low, box.high]).any():
            raise ValueError(f"{spec} acts in {box}, and the log does not say its bounds. Give --low and --high")
    return [Prediction(spec, each, discount=args.discount) for spec, each in chosen.items()]


def _discrete_predictions(args: argparse.Namespace, log: Log) -> list[Prediction]:
    chosen = {
        spec: policies.policy(spec, log.action_names, args.deterministic, args.normalizer) for spec in args.policy
    }
    sizes = [np.size(_in_first_state(spec, each, log)) for spec, each in chosen.items() if not isinstance(each, int)]
    count = log.num_actions or max(sizes, default=0)
    if not count:
        highest = [int(piece.actions.max()) for piece in log.pieces()]
        count = 1 + max(*highest, *chosen.values()) - log.first_action
    actions, found = range(log.first_action, log.first_action + count), []
    for spec, each in chosen.items():
        if isinstance(each, int):
            word = bool(log.action_names) and spec in (log.action_names or ())
            spec, each = f"always {spec.strip()}", policies.always(each + word * log.first_action, actions)
        found.append(Prediction(spec, each, discount=args.discount))
    return found


def _from_file(flag: str, spec: str | None) -> Any:
    found = spec and arguments.from_file(spec)
    if spec and found is None:
        raise ValueError(f"{flag} takes FILE.py:NAME, got {spec!r}")
    return found


def _model(spec: str | None) -> Any:
    """A regressor from the user's file, or one of scikit-learn's with its defaults."""
    if spec is None or ":" in spec:
        return _from_file("--model", spec)
    from sklearn.base import RegressorMixin

    members = (vars(importlib.import_module(f"sklearn.{module}")).items() for module in _REGRESSOR_MODULES)
    regressors = {
        name: kind
        for name, kind in itertools.chain(*members)
        if isinstance(kind, type) and issubclass(kind, RegressorMixin) and hasattr(kind, "fit")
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


def _horizon(word: str | None) -> float | None:
    if word is None:
        return None
    return math.inf if word.lower() == "inf" else checks.integer("--horizon, if not inf,", arguments.value(word), 1)


def evaluate(args: argparse.Namespace) -> None:
    args.discount = checks.number("--discount", arguments.value(args.discount), 0, 1)
    horizon = _horizon(args.horizon)
    model = _model(args.model)
    log = _read(args)
    features = _from_file("--features", args.features)
    predictions = _predictions(args, log)
    with dask_cluster.by_value(arguments.loaded_files()) if args.scheduler else contextlib.nullcontext():
        result = evaluate_log(
            log,
            predictions,
            features,
            confidence=arguments.value(args.confidence),
            client=args.scheduler,
            estimator=args.estimator,
            model=model,
            horizon=horizon,
        )
    print(result)
    pairs = [Pair(a, b, Answer(*result.difference(a, b))) for a, b in itertools.combinations(result.names, 2)]
    if pairs:
        print(f"\n{text.aligned(tables.differences(pairs, result.confidence))}")
    if args.json:
        with atomic_files.atomic(args.json) as file:
            file.write(json.dumps(result.to_dict() | {"log": args.log}, indent=1).encode() + b"\n")
    if args.html:
        result.to_html(args.html, title=args.log)


def record(args: argparse.Namespace) -> None:
    env = gym.make(args.env if args.env in gym.registry or ":" in args.env else find_env(args.env))
    space, behavior = env.action_space, None
    discrete, continuous = isinstance(space, gym.spaces.Discrete), isinstance(space, gym.spaces.Box)
    if args.behavior is not None:
        behavior = (
            policies.policy(args.behavior, None)
            if discrete
            else policies.distribution(args.behavior, continuous, space.shape or ())
        )
    if isinstance(behavior, int):
        behavior = policies.always(behavior, checks.discrete_actions(env.action_space))
    log = record_log(env, args.steps, args.seed, behavior)
    log.save(args.out)
    example = "0" if discrete else "gaussian:0:0.5" if continuous else "FILE.py:NAME"
    print(f"Wrote {len(log):,} steps to {args.out}. Next, try: offpol evaluate {args.out} --policy {example}")
