"""`offpol evaluate` and `offpol record`."""

import argparse
import json
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from offpol_agents.cli import arguments, policies
from offpol_agents.cli.output import print_table
from offpol_agents.core import files
from offpol_agents.evaluation import page
from offpol_agents.evaluation.api import evaluate as evaluate_log
from offpol_agents.logs.log import Log
from offpol_agents.logs.reading import read_log
from offpol_agents.sources.recording import record as record_log
from offpol_agents.wrappers.names import find_env
from offpol_gym import Prediction, checks
from offpol_gym.predictions.logged import as_given

_OPTIONAL = ("episode", "behavior_prob", "terminated", "truncated", "time")


def _names(words: Sequence[str] | None) -> Any:
    return words and [name for word in words for name in word.split(",") if name]


def _read(args: argparse.Namespace) -> Log:
    given = {name: getattr(args, name) for name in ("action", "reward", "sep", "decimal", "encoding", *_OPTIONAL)}
    given |= {name: _names(getattr(args, name)) for name in ("obs", "next_obs", "actions", "observations")}
    given |= {name.replace("-", "_"): False for name in args.without}
    if args.episodes_span_files:
        given["episodes_span_files"] = args.episodes_span_files == "yes"
    return read_log(args.log, info=False, verify=not args.no_verify, **given)


def _predictions(args: argparse.Namespace, log: Log) -> list[Prediction]:
    chosen = {
        spec: policies.policy(spec, log.action_names, args.deterministic, args.normalizer) for spec in args.policy
    }
    example = as_given(next(log.pieces(1)).obs, log.observation_space)[0]
    sizes = [
        np.size(each(example) if callable(each) else each) for each in chosen.values() if not isinstance(each, int)
    ]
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


def evaluate(args: argparse.Namespace) -> None:
    args.discount = checks.number("--discount", arguments.value(args.discount), 0, 1)
    log = _read(args)
    features = args.features and arguments.from_file(args.features)
    if args.features and features is None:
        raise ValueError(f"--features takes FILE.py:NAME, got {args.features!r}")
    confidence = arguments.value(args.confidence)
    result = evaluate_log(log, _predictions(args, log), features, confidence=confidence, client=args.scheduler)
    data = page.summary(result, {"log": args.log, "transitions": len(log), "discount": args.discount})
    print(f"{len(log):,} steps, discount {args.discount:g}, from the episodes' first states\n\n{result!r}")
    if data["differences"]:
        print()
        print_table(page.rows("difference", data["differences"], result.confidence))
    if args.json:
        with files.atomic(args.json) as file:
            file.write(json.dumps(data, indent=1).encode() + b"\n")
    if args.html:
        with files.atomic(args.html) as file:
            file.write(page.html(result, data).encode())


def record(args: argparse.Namespace) -> None:
    env = gym.make(args.env if args.env in gym.registry or ":" in args.env else find_env(args.env))
    behavior = None if args.behavior is None else policies.policy(args.behavior, None)
    if isinstance(behavior, int):
        behavior = policies.always(behavior, checks.discrete_actions(env.action_space))
    log = record_log(env, args.steps, args.seed, behavior)
    log.save(args.out)
    print(f"Wrote {len(log):,} steps to {args.out}. Next, try: offpol evaluate {args.out} --policy 0")
