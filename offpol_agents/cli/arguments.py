"""Convert what is typed on the command line to Python values: numbers, lists, and objects in a user's file."""

import argparse
import ast
import importlib.util
import math
import re
import sys
import traceback
from collections.abc import Iterable, Iterator
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any, cast

# The learners' parameters and the envs' arguments that have flags of their own, with their help.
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

_POWER = r"(?P<base>\d+(?:\.\d*)?)(?:\^|\*\*)\(?(?P<exponent>[-+]?\d+(?:\.\d+)?)\)?"
_FRACTION = r"(?P<numerator>[\d.]+)/(?P<denominator>[\d.]+)"
_RANGE_OF_POWERS = r"(?P<base>\d+)\^(?P<first>[-+]?\d{1,3})\.\.(?P=base)\^(?P<last>[-+]?\d{1,3})"
_USER_MODULE_PREFIX = "user_"  # of the names in `sys.modules` of the files that `load_user_object` has run


def parse_value(text: str) -> Any:
    """Parse a number such as 0.5, 1/4 or 2^-8, or a Python literal such as [[2, 2]].

    Any other text is returned in lower case. An overflow or a division by zero gives NaN, for the caller to refuse.
    """
    text = text.strip().replace("−", "-")
    try:
        if power := re.fullmatch(_POWER, text):
            return float(power["base"]) ** float(power["exponent"])
        if fraction := re.fullmatch(_FRACTION, text):
            return float(fraction["numerator"]) / float(fraction["denominator"])
        if text.lower() in ("inf", "nan"):
            return float(text)
        return ast.literal_eval(text)
    except ArithmeticError:
        return math.nan
    except (ValueError, SyntaxError):
        return text.lower()


def parse_values(texts: Iterable[str]) -> list[Any]:
    """Parse a flag's arguments, which may also hold commas, as one list. `2^-8..2^-4` is every power in that range."""
    parsed = []
    for text in split_on_commas(texts):
        if powers := re.fullmatch(_RANGE_OF_POWERS, text.strip()):
            low, high = sorted((int(powers["first"]), int(powers["last"])))
            parsed += [parse_value(f"{powers['base']}^{exponent}") for exponent in range(low, high + 1)]
        else:
            parsed.append(parse_value(text))
    return parsed


def split_on_commas(texts: Iterable[str]) -> list[str]:
    """Split each text at its commas, and return all the parts that are not empty."""
    return [part for text in texts for part in text.split(",") if part]


def parse_count(text: str) -> int:
    """An argparse `type` for a whole number that is not negative, in any notation that `parse_value` takes."""
    number = parse_value(text)
    if isinstance(number, bool) or not isinstance(number, int | float) or number < 0 or number % 1:
        raise argparse.ArgumentTypeError(f"must be a whole number >= 0, such as 20000 or 1e5, got {text!r}")
    return int(number)


def learner_parameters(args: argparse.Namespace) -> dict[str, Any]:
    """Collect one value for each parameter that was given, by its own flag or by --param."""
    return _single_values(args, PARAMETERS, "--param", args.param)


def env_arguments(args: argparse.Namespace) -> dict[str, Any]:
    """Collect the env's arguments that were given, by their own flags or by --env-arg."""
    return _single_values(args, ENV_ARGUMENTS, "--env-arg", args.env_arg)


def parameter_grid(args: argparse.Namespace) -> dict[str, list[Any]]:
    """Collect a list of values for each parameter of a sweep. Its own flag and every --param for it add up."""
    grid = {name: parse_values(getattr(args, name)) for name in PARAMETERS if getattr(args, name) is not None}
    for name, text in _split_assignments("--param", args.param):
        grid.setdefault(name, []).extend(parse_values([text]))
    return grid


def _single_values(
    args: argparse.Namespace, names: Iterable[str], generic_flag: str, assignments: Iterable[str]
) -> dict[str, Any]:
    """Merge the values of the flags in `names` with the NAME=VALUE `assignments` that `generic_flag` was given."""
    from_own_flags = {name: parse_value(getattr(args, name)) for name in names if getattr(args, name) is not None}
    merged = dict(from_own_flags)
    for name, text in _split_assignments(generic_flag, assignments):
        merged[name] = parse_value(text)
        if name in from_own_flags and from_own_flags[name] != merged[name]:
            raise ValueError(f"{name} is given twice, by its own flag and by {generic_flag}")
    return merged


def _split_assignments(flag: str, assignments: Iterable[str]) -> Iterator[tuple[str, str]]:
    for assignment in assignments:
        name, equals_sign, text = assignment.partition("=")
        if not equals_sign:
            raise ValueError(f"{flag} takes NAME=VALUE, got {assignment!r}")
        yield name.replace("-", "_"), text


def load_user_object(spec: str) -> Any:
    """Return the object that `FILE.py:NAME` names, or None if `spec` is not of that form. Each file is run once."""
    if spec.endswith(".py"):
        raise ValueError(f"say which object of that file to use, as in {spec}:NAME")
    file, _, name = spec.rpartition(":")
    if not file.endswith(".py"):
        return None
    module = _import_file(file)
    if not hasattr(module, name):
        raise ValueError(f"{file} defines no {name!r}")
    return getattr(module, name)


def loaded_user_modules() -> list[ModuleType]:
    """Return the modules that `load_user_object` has loaded. No other process can import them by name."""
    return [module for name, module in list(sys.modules.items()) if name.startswith(_USER_MODULE_PREFIX)]


def _import_file(file: str) -> ModuleType:
    """Run a user's file as a module. An exception in it becomes a `ValueError` that gives the line."""
    path = Path(file).resolve()
    if not path.is_file():
        raise ValueError(f"there is no file {file}")
    module_name = _USER_MODULE_PREFIX + re.sub(r"\W", "_", str(path))
    if module_name not in sys.modules:
        module_spec = cast(ModuleSpec, importlib.util.spec_from_file_location(module_name, path))
        module = importlib.util.module_from_spec(module_spec)
        sys.modules[module_name] = module
        sys.path.append(str(path.parent))  # so that the file can import its neighbours
        try:
            # The usual loader's bytecode cache would miss an edit made within the same second.
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
        except Exception as error:
            del sys.modules[module_name]
            lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
            location = f"{file}, line {lines[-1]}" if lines else file
            raise ValueError(f"{location}: {type(error).__name__}: {error}") from error
    return sys.modules[module_name]
