"""`offpol sweep`, `offpol study` and `offpol report`."""

import argparse
import inspect
import math
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from offpol_agents import study as study_api
from offpol_agents.cli import arguments, building
from offpol_agents.cli.output import print_table
from offpol_agents.study.report import labels
from offpol_agents.study.sweeps.source_selection import DEFAULT_METRIC
from offpol_agents.wrappers.base import LearnerWrapper
from offpol_gym.rendering.escaping import printable

if TYPE_CHECKING:
    import pandas as pd

_METRIC_ALIASES = {"rmspbe": "root_mspbe"}


def sweep(args: argparse.Namespace) -> None:
    """Run a sweep, and print the best setting of each learner."""
    env = arguments.load_user_object(args.env)
    features = arguments.load_user_object(args.features or "")
    if isinstance(env, gym.Env) or callable(env):  # unlike other commands, it takes an env or a function that makes one
        env_args = arguments.env_arguments(args)
    else:
        env, env_args = building.resolve_env(args)
    if features is not None:  # a feature function is the sweep's argument, and not the env's
        del env_args["features"]
    metric = DEFAULT_METRIC if args.metric is None else args.metric.lower().replace("-", "_")
    summary = study_api.sweep(
        env,
        _learner_classes(args.learners),
        runs=args.runs,
        steps=args.steps,
        metric=_METRIC_ALIASES.get(metric, metric),
        features=features,
        env_args=env_args,
        out=args.out,
        threads=args.threads,
        client=args.scheduler,
        **_parameter_grid(args),
    )
    _print_best_settings(study_api.load_results(args.out))
    wrote = f"Wrote {len(summary):,} settings to {Path(args.out, 'summary.csv')}"
    print(printable(f"{wrote}. For figures: offpol report {shlex.quote(args.out)}"))


def study(args: argparse.Namespace) -> None:
    """Run the paper's study, and write its report."""
    summary = study_api.run_study(args.out, quick=args.quick, threads=args.threads, client=args.scheduler)
    print(f"Wrote {len(summary):,} settings to {Path(args.out, 'summary.csv')}. Drawing the figures...", flush=True)
    note = " (the quick study, smaller than the paper's)" if args.quick else ""
    print(f"Wrote {study_api.write_report(args.out)}{note}")


def report(args: argparse.Namespace) -> None:
    """Write the report of a finished sweep."""
    print("Wrote", study_api.write_report(args.folder))


def _learner_classes(flag_values: list[str] | None) -> list[type[LearnerWrapper]] | None:
    """Return the learners that --learners names, or None for the sweep's default."""
    if flag_values is None:
        return None
    specs = arguments.split_on_commas(flag_values)
    return None if specs == ["all"] else [building.learner_class(spec) for spec in specs]


def _parameter_grid(args: argparse.Namespace) -> dict[str, Any]:
    """Return the parameters' values, and refuse any other argument of `sweep` that came in through --param."""
    grid = arguments.parameter_grid(args)
    reserved = inspect.signature(study_api.sweep).parameters.keys() - {*arguments.PARAMETERS, "parameters"}
    for name in grid:
        if name in reserved:
            raise ValueError(f"--param sets a rule's parameter, and {name!r} is not one")
    return grid


def _print_best_settings(results: study_api.Results) -> None:
    rows = [["learner", "best setting", "final error", "on fresh seeds"]]
    for index, best in results.best().sort_values("final", kind="stable").iterrows():
        rerun = results.rerun(index)
        rows.append([labels.series_name(results, best), labels.setting(best), _final_error(best), _final_error(rerun)])
    print_table(rows)


def _final_error(row: "pd.Series") -> str:
    text = f"{row['final']:.4g}"
    if math.isfinite(row["final_stderr"]):
        text += f" ± {row['final_stderr']:.2g}"
    return text
