"""The commands of `offpol`, with their flags and help."""

import argparse
from typing import Any

import offpol_gym
from offpol_agents.cli import policies
from offpol_agents.cli.arguments import ENV_ARGUMENTS, PARAMETERS, parse_count
from offpol_agents.evaluation.estimator_names import ESTIMATORS

_LEARNER_HELP = "a name from `offpol list`, or FILE.py:NAME for your own rule"
_EVALUATE_EXAMPLES = """\
examples:
  offpol evaluate log.csv --policy 0.1,0.9 --policy 1
  offpol evaluate visits.csv --obs age weight --action drug --reward gain \\
      --episode patient --policy treat --policy columns:p_wait,p_treat"""
_RECORD_EXAMPLES = """\
examples:
  offpol record FrozenLake-v1 --steps 5000 --out lake.csv
  offpol record Pendulum-v1 --behavior gaussian:0:1 --out pendulum.parquet"""

# The flags that name a table's columns, with their help.
_SEVERAL_COLUMNS = {
    "obs": "the observation; default: obs, or obs_0, obs_1 and so on",
    "next-obs": "the observation after the step; default: those of --obs with next_ in front, or else the next row's",
    "action": "the action taken, as an integer or a word, or the numbers of an action that is an array",
}
_OPTIONAL_COLUMNS = {
    "episode": "the label of the row's episode",
    "behavior-prob": "the probability with which the action was chosen, or its density; default: it is estimated",
    "terminated": "whether the episode reached its end in this step, or true if each row is a decision of its own",
    "truncated": "whether the episode was cut short after this step, as by a time limit",
    "time": "the clock, which gives the order of an episode's rows; default: step, time, date or the like",
}


def build_parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """Return the parser of the whole command line, and that of each command by its name.

    A parsed command has `handler`, which names the function in this package that runs it, as "module.function".
    """
    parser = argparse.ArgumentParser(prog="offpol", description="Learn and compare off-policy predictions.")
    parser.add_argument("--version", action="version", version=f"offpol-gym {offpol_gym.__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND")

    def add_command(name: str, handler: str, summary: str, examples: str | None = None) -> argparse.ArgumentParser:
        command = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if examples:
            command.epilog = examples
            command.formatter_class = argparse.RawDescriptionHelpFormatter
        command.set_defaults(handler=handler)
        return command

    add_command("list", "inspecting.list_all", "name the envs and learners")
    add_command("demo", "running.demo", "the paper's headline: ETD(0) against TD(0) on Collision")

    command = add_command("run", "running.run", "run one learner, and compare it with its exact fixed point")
    _add_single_run_arguments(command)
    command.add_argument("--steps", type=parse_count, help="default: 50,000 in rooms, else 20,000")

    command = add_command(
        "analyze", "inspecting.analyze", "solve a task: stability, the largest ρ, and the fixed points"
    )
    _add_env_arguments(command)
    command.add_argument("--lam", nargs="+", action="extend", metavar="X", help="default: 0 0.9")

    command = add_command("watch", "watching.watch", "watch a learner learn")
    _add_single_run_arguments(command)
    command.add_argument("--steps", type=parse_count, help="stop after this many; a GIF's default is 20,000")
    command.add_argument("--speed", type=parse_count, help="steps a frame")
    command.add_argument("--prediction", type=parse_count, default=0, help="the one shown large")
    command.add_argument("--gif", metavar="FILE", help="record to a file, with no display")
    command.add_argument(
        "--frames", type=parse_count, default=60, help="a GIF's length, unless --speed is given (default: 60)"
    )
    command.add_argument("--png", metavar="FILE", help="save the last frame, with no display")

    command = add_command("play", "playing.play", "move the agent yourself and see what info holds")
    _add_env_arguments(command)
    command.add_argument("--seed", type=parse_count, default=0)

    command = add_command("sweep", "sweeping.sweep", "run every combination of parameters")
    _add_env_arguments(command)
    command.add_argument(
        "--learners",
        nargs="+",
        action="extend",
        metavar="LEARNER",
        help=f"{_LEARNER_HELP}; default: the paper's twelve",
    )
    _add_parameter_arguments(
        command, "the grid: lists such as 0 0.9 or 2^-12..2^-4 (default: the paper's)", nargs="+", action="extend"
    )
    command.add_argument("--runs", type=parse_count, default=50, help="default: 50")
    command.add_argument("--steps", type=parse_count, help="default: 50,000 in rooms, else 20,000")
    command.add_argument("--metric", help="value_error (the default where it is known), root_mspbe or rollout_error")
    _add_sweep_job_arguments(command)

    command = add_command("study", "sweeping.study", "run every experiment in the paper, and write its report")
    command.add_argument("--quick", action="store_true", help="a smaller study, in under a minute")
    _add_sweep_job_arguments(command)

    command = add_command("report", "sweeping.report", "write a sweep's figures and HTML report")
    command.add_argument("folder", metavar="DIR")

    command = add_command(
        "evaluate", "evaluating.evaluate", "estimate from a log what some policies would get", _EVALUATE_EXAMPLES
    )
    _add_evaluate_arguments(command)

    command = add_command("record", "evaluating.record", "make a log of any env", _RECORD_EXAMPLES)
    command.add_argument("env", metavar="ENV", help="a Gymnasium id, or a name from `offpol list`")
    command.add_argument("--out", required=True, metavar="FILE", help="the log to write: a .csv or .parquet file")
    command.add_argument("--steps", type=parse_count, default=50_000, help="how many steps to log; default: 50,000")
    command.add_argument(
        "--behavior",
        metavar="POLICY",
        help=f"the policy that picks the actions: {policies.FORMS}; default: the env's own, or uniform",
    )
    command.add_argument("--seed", type=parse_count, default=0, help="seeds the env and the actions; default: 0")
    return parser, dict(subparsers.choices)


def _add_env_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("env", metavar="ENV", help="a name from `offpol list`, a map file, or FILE.py:NAME")
    group = parser.add_argument_group("the env")
    for name, help_text in ENV_ARGUMENTS.items():
        group.add_argument(f"--{name.replace('_', '-')}", help=help_text)
    group.add_argument("--env-arg", action="append", default=[], metavar="NAME=VALUE", help="any other argument")


def _add_parameter_arguments(parser: argparse.ArgumentParser, title: str, **options: Any) -> None:
    """Add a group with a flag for each of the learners' parameters. `options` go to `add_argument`."""
    group = parser.add_argument_group(title)
    for name, help_text in PARAMETERS.items():
        group.add_argument(f"--{name.replace('_', '-')}", metavar="X", help=help_text, **options)
    group.add_argument(
        "--param", action="append", default=[], metavar="NAME=VALUE", help="a parameter of your own rule"
    )


def _add_single_run_arguments(parser: argparse.ArgumentParser) -> None:
    _add_env_arguments(parser)
    parser.add_argument("learner", metavar="LEARNER", help=_LEARNER_HELP)
    _add_parameter_arguments(parser, "the learner (alpha is 2^-8 and ETDBeta's beta 0.8 unless given)")
    parser.add_argument("--seed", type=parse_count, default=0)


def _add_sweep_job_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="DIR", help="where results go; an unfinished one is resumed")
    parser.add_argument("--threads", type=parse_count, help="default: one for each core")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster")


def _add_evaluate_arguments(parser: argparse.ArgumentParser) -> None:
    log = parser.add_argument(
        "log",
        metavar="LOG",
        help="a CSV, Parquet, Excel, JSON, Feather, .npz or HDF5 file; a folder of CSV or Parquet; a Minari dataset",
    )
    log.required = False  # in `--action a LOG`, argparse takes it for a column, so the command looks for it itself
    parser.add_argument(
        "--policy",
        action="append",
        required=True,
        help=f"the policy to evaluate: {policies.FORMS}; or {policies.COLUMN_FORMS}. Repeat it to compare",
    )
    parser.add_argument(
        "--discount",
        "--gamma",
        default="0.9",
        help="what a reward is multiplied by for each step of delay; default: 0.9",
    )
    parser.add_argument("--confidence", default="0.95", help="the confidence level of the intervals; default: 0.95")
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
    parser.add_argument(
        "--features",
        metavar="FILE.py:NAME",
        help="a function from the observation to the linear model's features; default: built from the log",
    )
    parser.add_argument("--deterministic", action="store_true", help="a saved model takes its best action")
    parser.add_argument(
        "--normalizer", metavar="FILE", help="the VecNormalize that a saved model was trained with, or false"
    )
    parser.add_argument("--json", metavar="FILE", help="write the results as JSON")
    parser.add_argument("--html", metavar="FILE", help="write a one-page report")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="read a folder on this dask.distributed cluster")
    _add_table_arguments(parser)
    _add_action_space_arguments(parser)


def _add_table_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the table (a column defaults to its flag's name)")
    for name, help_text in _SEVERAL_COLUMNS.items():
        group.add_argument(f"--{name}", nargs="+", action="extend", metavar="COLUMN", help=help_text)
    for name, help_text in {"reward": "the reward for the step", **_OPTIONAL_COLUMNS}.items():
        group.add_argument(f"--{name}", metavar="COLUMN", help=help_text)
    may_be_absent = (*_OPTIONAL_COLUMNS, "next-obs", "action-mask")
    group.add_argument(
        "--without", action="append", default=[], choices=may_be_absent, help="the log has no such column"
    )
    for name in ("actions", "observations"):
        help_text = f"all the {name}, in the order of their numbers; default: words in alphabetical order"
        group.add_argument(f"--{name}", nargs="+", action="extend", metavar="WORD", help=help_text)
    group.add_argument("--sep", help="a CSV file's separator; default: it is detected")
    group.add_argument("--decimal", help="the decimal mark, . or , where a number such as 1,234 leaves it open")
    group.add_argument("--encoding", help="a CSV file's encoding, such as cp1252, if it is not Unicode")
    group.add_argument(
        "--episodes-span-files",
        choices=("yes", "no"),
        help="whether an episode that is unfinished in one file of a folder goes on in a later one",
    )
    group.add_argument("--no-verify", action="store_true", help="read a saved log that has been edited")


def _add_action_space_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("actions that are arrays (one value for each column of --action, or for all)")
    for name, side in (("low", "lower"), ("high", "upper")):
        group.add_argument(f"--{name}", nargs="+", action="extend", metavar="X", help=f"the {side} bounds of a Box")
    group.add_argument(
        "--choices", nargs="+", action="extend", metavar="N", help="how many choices each part of a MultiDiscrete has"
    )
