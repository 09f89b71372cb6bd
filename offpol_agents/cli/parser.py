"""The commands and their flags."""

from __future__ import annotations

import argparse
import difflib
import importlib
import io
import itertools
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import gymnasium as gym

import offpol_gym
from offpol_agents.cli import policies
from offpol_agents.cli.arguments import ENV_ARGUMENTS, PARAMETERS, count
from offpol_agents.core.method import suggestion
from offpol_agents.evaluation.api import ESTIMATORS
from offpol_gym.rendering.names import printable

_LEARNER = "a name from `offpol list`, or FILE.py:NAME for your own rule"
_RESUMES = ("sweep", "study")


def _env(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("env", metavar="ENV", help="a name from `offpol list`, a map file, or FILE.py:NAME")
    group = parser.add_argument_group("the env")
    for name, text in ENV_ARGUMENTS.items():
        group.add_argument(f"--{name.replace('_', '-')}", help=text)
    group.add_argument("--env-arg", action="append", default=[], metavar="NAME=VALUE", help="any other argument")


def _parameters(parser: argparse.ArgumentParser, title: str, **options: Any) -> None:
    group = parser.add_argument_group(title)
    for name, text in PARAMETERS.items():
        group.add_argument(f"--{name.replace('_', '-')}", metavar="X", help=text, **options)
    group.add_argument(
        "--param", action="append", default=[], metavar="NAME=VALUE", help="a parameter of your own rule"
    )


def _learner(parser: argparse.ArgumentParser) -> None:
    _env(parser)
    parser.add_argument("learner", metavar="LEARNER", help=_LEARNER)
    _parameters(parser, "the learner (alpha is 2^-8 and ETDBeta's beta 0.8 unless given)")
    parser.add_argument("--seed", type=count, default=0)


def _workers(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="DIR", help="where results go; an unfinished one is resumed")
    parser.add_argument("--threads", type=count, help="default: one for each core")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster")


def _evaluation(parser: argparse.ArgumentParser) -> None:
    where = "a CSV or Parquet file, or a folder of Parquet files or of Minari's"
    parser.add_argument("log", metavar="LOG", help=where).required = False  # `--action a LOG` takes it for a column
    parser.add_argument("--policy", action="append", required=True, help=f"{policies.FORMS}; repeat it to compare")
    parser.add_argument("--discount", "--gamma", default="0.9", help="default: 0.9")
    parser.add_argument("--confidence", default="0.95", help="default: 0.95")
    parser.add_argument(
        "--estimator",
        choices=ESTIMATORS,
        default="auto",
        help="importance sampling, its weighted form, doubly robust, least-squares TD or fitted Q evaluation; "
        "default: the one with the fewest assumptions that the log supports",
    )
    parser.add_argument(
        "--horizon", metavar="STEPS", help="sum over at most this many steps, or inf; default: no limit"
    )
    parser.add_argument(
        "--model",
        help="for dr and fqe: a scikit-learn regressor's name, such as Ridge, or FILE.py:NAME; "
        "default: a table, or boosted trees",
    )
    parser.add_argument("--features", metavar="FILE.py:NAME", help="of the linear model; default: built from the log")
    parser.add_argument("--deterministic", action="store_true", help="a saved model takes its best action")
    parser.add_argument(
        "--normalizer", metavar="FILE", help="the VecNormalize that a saved model was trained with, or false"
    )
    parser.add_argument("--json", metavar="FILE", help="write the results")
    parser.add_argument("--html", metavar="FILE", help="write a one-page report")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="read a folder on this dask.distributed cluster")
    group = parser.add_argument_group(
        "the table (each flag is the argument of read_log; a column defaults to its name)"
    )
    for name in ("obs", "next-obs", "action"):
        group.add_argument(f"--{name}", nargs="+", action="extend", metavar="COLUMN")
    optional = ("episode", "behavior-prob", "terminated", "truncated", "time")
    for name in ("reward", *optional):
        group.add_argument(f"--{name}", metavar="COLUMN")
    absent = (*optional, "next-obs", "action-mask")
    group.add_argument("--without", action="append", default=[], choices=absent, help="the log has no such column")
    for name in ("actions", "observations"):
        group.add_argument(
            f"--{name}", nargs="+", action="extend", metavar="WORD", help="in the order of their numbers"
        )
    for name in ("sep", "decimal", "encoding"):
        group.add_argument(f"--{name}")
    group.add_argument("--episodes-span-files", choices=("yes", "no"))
    group.add_argument("--no-verify", action="store_true", help="read a saved log that has been edited")
    group = parser.add_argument_group(
        "actions that are arrays, in a table that does not say so (one value for each number, or for all of --action)"
    )
    for name in ("low", "high"):
        group.add_argument(f"--{name}", nargs="+", action="extend", metavar="X", help="the bounds of a Box")
    group.add_argument("--choices", nargs="+", action="extend", metavar="N", help="of each part of a MultiDiscrete")


def _build() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = argparse.ArgumentParser(prog="offpol", description="Learn and compare off-policy predictions.")
    parser.add_argument("--version", action="version", version=f"offpol-gym {offpol_gym.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, handler: str, text: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(handler=handler)
        return sub

    command("list", "inspecting.list_all", "name the envs and learners")
    command("demo", "running.demo", "the paper's headline: ETD(0) against TD(0) on Collision")

    sub = command("run", "running.run", "run one learner, and compare it with its exact fixed point")
    _learner(sub)
    sub.add_argument("--steps", type=count, help="default: 50,000 in rooms, else 20,000")

    sub = command("analyze", "inspecting.analyze", "solve a task: stability, the largest ρ, and the fixed points")
    _env(sub)
    sub.add_argument("--lam", nargs="+", action="extend", metavar="X", help="default: 0 0.9")

    sub = command("watch", "watching.watch", "watch a learner learn")
    _learner(sub)
    sub.add_argument("--steps", type=count, help="stop after this many; a GIF's default is 20,000")
    sub.add_argument("--speed", type=count, help="steps a frame")
    sub.add_argument("--prediction", type=count, default=0, help="the one shown large")
    sub.add_argument("--gif", metavar="FILE", help="record to a file, with no display")
    sub.add_argument("--frames", type=count, default=60, help="a GIF's length, unless --speed is given (default: 60)")
    sub.add_argument("--png", metavar="FILE", help="save the last frame, with no display")

    sub = command("play", "playing.play", "move the agent yourself and see what info holds")
    _env(sub)
    sub.add_argument("--seed", type=count, default=0)

    sub = command("sweep", "sweeping.sweep", "run every combination of parameters")
    _env(sub)
    sub.add_argument(
        "--learners", nargs="+", action="extend", metavar="LEARNER", help=f"{_LEARNER}; default: the paper's twelve"
    )
    _parameters(sub, "the grid: lists such as 0 0.9 or 2^-12..2^-4 (default: the paper's)", nargs="+", action="extend")
    sub.add_argument("--runs", type=count, default=50, help="default: 50")
    sub.add_argument("--steps", type=count, help="default: 50,000 in rooms, else 20,000")
    sub.add_argument("--metric", help="value_error (the default where it is known), root_mspbe or rollout_error")
    _workers(sub)

    sub = command("study", "sweeping.study", "run every experiment in the paper, and write its report")
    sub.add_argument("--quick", action="store_true", help="a smaller study, in under a minute")
    _workers(sub)

    command("report", "sweeping.report", "write a sweep's figures and HTML report").add_argument(
        "folder", metavar="DIR"
    )
    _evaluation(command("evaluate", "evaluating.evaluate", "estimate from a log what some policies would get"))

    sub = command("record", "evaluating.record", "make a log of any env")
    sub.add_argument("env", metavar="ENV", help="a Gymnasium id, or a name from `offpol list`")
    sub.add_argument("--out", required=True, metavar="FILE", help="a .csv or .parquet file")
    sub.add_argument("--steps", type=count, default=50_000, help="default: 50,000")
    sub.add_argument("--behavior", metavar="POLICY", help=f"{policies.FORMS}; default: the env's own, or uniform")
    sub.add_argument("--seed", type=count, default=0)
    return parser, dict(commands.choices)


def _check_flags(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    """Name a mistyped flag before argparse complains of what follows from it, such as a missing --out."""
    flags = [*re.findall(r"--[\w-]+", parser.format_usage()), "--help"]
    for word in itertools.takewhile(lambda word: word != "--", words):
        typed = word.partition("=")[0]
        abbreviated = parser.allow_abbrev and any(flag.startswith(typed) for flag in flags)
        if not re.fullmatch(r"--[\w-]+|-[A-Za-z][\w-]+", typed) or typed in flags or abbreviated:
            continue
        name = typed.lstrip("-").lower().replace("_", "-")
        names = [flag.removeprefix("--") for flag in flags]
        nearest = difflib.get_close_matches(name, names, n=1) or [known for known in names if known.startswith(name)]
        advice = f" Did you mean --{nearest[0]}?" if nearest else ""
        if "--param" in flags:
            advice += f" A parameter of your own rule is given as --param {typed.lstrip('-')}=VALUE."
        parser.error(f"unrecognized flag {typed}.{advice}")


def _say(text: str) -> None:
    print(printable(f"offpol: {text}"), file=sys.stderr)


def _show_warning(message: Any, *rest: Any, **options: Any) -> None:
    from tqdm import tqdm

    tqdm.write(printable(f"offpol: warning: {message}"), file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every console has Greek letters
    parser, commands = _build()
    words = list(sys.argv[1:] if argv is None else argv)
    if words and not words[0].startswith("-") and words[0] not in commands:
        parser.error(f"unknown command {words[0]!r}. {suggestion(words[0], commands)}")
    if words and words[0] in commands:
        _check_flags(commands[words[0]], words[1:])
    else:
        _check_flags(parser, words[:1])
    args = parser.parse_args(words)
    if args.command is None:
        parser.print_help()
        return 0
    module, function = args.handler.split(".")
    resume = ". Finished work is kept: run the same command to resume" if args.command in _RESUMES else ""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            getattr(importlib.import_module(f"offpol_agents.cli.{module}"), function)(args)
    except KeyboardInterrupt:
        _say(f"interrupted{resume}")
        return 130
    except (ValueError, ModuleNotFoundError, gym.error.Error) as error:
        _say(f"error: {error}")
        return 2
    except (OSError, MemoryError) as error:
        _say(f"error: {error}{resume}")
        return 1
    return 0
