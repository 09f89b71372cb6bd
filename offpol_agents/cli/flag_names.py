"""Reword the library's messages for the command line, so that they name flags and not Python's arguments."""

import contextlib
import re
import shlex
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

_MAY_BE_ABSENT = ("episode", "behavior_prob", "terminated", "truncated", "time", "next_obs")
_COLUMNS = ("obs", "action", "reward", *_MAY_BE_ABSENT)
_SETTINGS = "actions|observations|sep|decimal|encoding|features|model|estimator|horizon|normalizer|behavior"
# An argument and any value. After a slash or a quote it is part of the user's data, such as the folder episode=3.
_ARGUMENT = re.compile(
    rf"""(?:read_log's\s)?(?<![\w/\\.'"=-])(?P<name>{"|".join(_COLUMNS)}|{_SETTINGS}|episodes_span_files)="""
    r"""(?:(?P<quote>['"])(?P<text>.*?)(?P=quote)|(?P<list>\[[^]]*\])|(?P<word>\w+))?(?![\w/])"""
)
_LIST_ENTRY = re.compile(r"""(['"])(.*?)\1|([^,\s]+)""")
# Advice that takes more than a change of name.
_PHRASES = {
    r"action_space=gymnasium\.spaces\.Box\(low, high, shape\)": "--low and --high",
    r"a MultiDiscrete action_space=": "--choices",
    r"action_space=(?= the bounds)": "--low and --high",
    r"action_space=": "--low and --high, or --choices",
    r"verify=False": "--no-verify",
    r"episodes_span_files=True(.*?), or False": r"--episodes-span-files yes\1, or no",
    r"behavior=offpol_gym\.Gaussian\(0\.0, 1\.0\)": "--behavior gaussian:0:1",
    rf"^({_SETTINGS})(,? (?:must|has|lists|if not))": r"--\1\2",
    r"leave it out with read_log's info=": "pass --without action-mask",
    r", and keep it with read_log's info=": "",
    r"List the columns that you need with info=\[\.\.\.\]": "Give it the same type in every file",
}


def translate(message: str, typed: Sequence[str] = ()) -> str:
    """Replace each Python argument in a message with its flag.

    Args:
        message: an error, a warning or a result.
        typed: texts from the command line that stay as they are, such as the policy `time=0.5,money=0.5`.
    """
    kept = sorted((text for text in typed if "=" in text), key=len, reverse=True)
    parts = re.split(f"({'|'.join(map(re.escape, kept))})", message) if kept else [message]
    parts[::2] = map(_translated, parts[::2])
    return "".join(parts)


def _translated(text: str) -> str:
    for pattern, replacement in _PHRASES.items():
        text = re.sub(pattern.replace(" ", r"\s+"), replacement, text)  # a result's lines are wrapped
    return _ARGUMENT.sub(_as_flag, text)


def _as_flag(match: re.Match[str]) -> str:
    name = match["name"].replace("_", "-")
    if match["word"] == "False" and match["name"] in _MAY_BE_ABSENT:
        return f"--without {name}"
    if match["text"] is not None:
        return f"--{name} {shlex.quote(match['text'])}"
    if match["list"] and match["list"] != "[...]":
        entries = [quoted or bare for _, quoted, bare in _LIST_ENTRY.findall(match["list"][1:-1])]
        return f"--{name} {shlex.join(entries)}"
    word = match["word"]
    return f"--{name} {word.lower() if word in ('True', 'False') else word}" if word else f"--{name}"


@contextlib.contextmanager
def in_messages(typed: Sequence[str]) -> Iterator[None]:
    """Translate the warnings and any `ValueError` from a `with` block. `typed` is as for `translate`."""
    show = warnings.showwarning

    def show_translated(message: Warning | str, *details: Any, **named_details: Any) -> None:
        show(translate(str(message), typed), *details, **named_details)

    warnings.showwarning = show_translated
    try:
        yield
    except ValueError as error:
        raise ValueError(translate(str(error), typed)) from error
    finally:
        warnings.showwarning = show
