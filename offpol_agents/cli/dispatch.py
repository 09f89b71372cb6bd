"""Run the command that a command line names, and report its errors and warnings in one line each."""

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

import gymnasium as gym

from offpol_agents.cli.parser import build_parsers
from offpol_agents.core.method import suggestion
from offpol_gym.rendering.escaping import printable

_RESUMABLE_COMMANDS = ("sweep", "study")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `offpol` command.

    Args:
        argv: the arguments after the program's name. By default they are taken from `sys.argv`.

    Returns:
        The exit status: 0 on success, 1 for an error of the operating system or a lack of memory, 2 for bad input or
        a missing library, and 130 if interrupted.

    Raises:
        SystemExit: after `--help` or `--version`, for a command line that can't be parsed, and when the user closes a
            window.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every console has Greek letters
    argv = list(sys.argv[1:] if argv is None else argv)
    parser, command_parsers = build_parsers()
    if argv and argv[0] in command_parsers:
        _check_flags(command_parsers[argv[0]], argv[1:])
    elif argv and not argv[0].startswith("-"):
        parser.error(f"unknown command {argv[0]!r}. {suggestion(argv[0], command_parsers)}")
    else:
        _check_flags(parser, argv[:1])
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help()
        return 0
    return _run_command(args)


def _run_command(args: argparse.Namespace) -> int:
    module_name, function_name = args.handler.split(".")
    resume_hint = ""
    if args.command in _RESUMABLE_COMMANDS:
        resume_hint = ". Finished work is kept: run the same command to resume"
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            # A command's module is imported only now, since it may need an optional library.
            module = importlib.import_module(f"offpol_agents.cli.{module_name}")
            getattr(module, function_name)(args)
    except KeyboardInterrupt:
        _print_error(f"interrupted{resume_hint}")
        return 130
    except (ValueError, ModuleNotFoundError, gym.error.Error) as error:
        _print_error(f"error: {error}")
        return 2
    except (OSError, MemoryError) as error:
        _print_error(f"error: {error}{resume_hint}")
        return 1
    return 0


def _check_flags(parser: argparse.ArgumentParser, argv: Sequence[str]) -> None:
    """Exit at a mistyped flag, before argparse complains of what follows from it, such as a missing --out."""
    known_flags = [*re.findall(r"--[\w-]+", parser.format_usage()), "--help"]
    for argument in itertools.takewhile(lambda argument: argument != "--", argv):
        flag, _, _ = argument.partition("=")
        looks_like_flag = re.fullmatch(r"--[\w-]+|-[A-Za-z][\w-]+", flag)
        is_abbreviation = parser.allow_abbrev and any(known.startswith(flag) for known in known_flags)
        if looks_like_flag and flag not in known_flags and not is_abbreviation:
            parser.error(f"unrecognized flag {flag}.{_advice_on_flag(flag, known_flags)}")


def _advice_on_flag(flag: str, known_flags: Sequence[str]) -> str:
    name = flag.lstrip("-").lower().replace("_", "-")
    known_names = [known.removeprefix("--") for known in known_flags]
    candidates = difflib.get_close_matches(name, known_names, n=1)
    candidates += [known for known in known_names if known.startswith(name)]
    advice = f" Did you mean --{candidates[0]}?" if candidates else ""
    if "--param" in known_flags:
        advice += f" A parameter of your own rule is given as --param {flag.lstrip('-')}=VALUE."
    return advice


def _print_error(text: str) -> None:
    print(printable(f"offpol: {text}"), file=sys.stderr)


def _show_warning(message: Warning | str, *args: object, **kwargs: object) -> None:
    """Print a warning without its file and line, and without breaking a progress bar."""
    from tqdm import tqdm

    tqdm.write(printable(f"offpol: warning: {message}"), file=sys.stderr)
