"""The names and colours of tasks, learners and settings, which are the same in every figure and table.

A `row` is a setting from one of the tables of `Results`. A series is the settings of one learner that compete to be
its best: they share λ or ζ, the placement of ρ and the weighting. An `experiment` is an entry of a sweep's manifest.
"""

import colorsys
import functools
import math
import re
import zlib
from typing import Any

import pandas as pd

from offpol_agents.study.sweeps import paper
from offpol_agents.study.sweeps.results import LEADING_COLUMNS, Results, is_least_squares, score_columns
from offpol_agents.wrappers import LEARNERS
from offpol_gym import ENV_IDS, tasks
from offpol_gym.rendering.escaping import printable

PLOT_CEILING = 1.15  # the top of the plots' scale, as a multiple of the initial error
METRICS = {"value_error": "value error", "root_mspbe": "root MSPBE", "rollout_error": "rollout error"}
CRITERIA = {"final": "final error", "auc": "area under the curve"}

# Learners that share a figure get colours that stay apart for colour-blind readers.
_COLORS = {
    "TD": "#009E73",
    "AltLifeTD": "#CC79A7",
    "GTD": "#0072B2",
    "GTD2": "#56B4E9",
    "HTD": "#E69F00",
    "ProximalGTD": "#882255",
    "ProximalGTD2": "#999933",
    "ETD": "#D55E00",
    "ETDBeta": "#332288",
    "TreeBackup": "#44AA99",
    "VTrace": "#AA4499",
    "ABTD": "#333333",
    "GradientABTD": "#888888",
    "GradientTreeBackup": "#117733",
    "TDRC": "#8C510A",
    "AutoTD": "#C1121F",
}
_COLORS |= {"LSTD": _COLORS["TD"], "LSETD": _COLORS["ETD"], "LSAltTD": _COLORS["AltLifeTD"]}
_SYMBOLS = {"alpha": "α", "eta": "η", "beta": "β"}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LEARNERS_WITH_FIXED_WEIGHTING = {learner.__name__ for learner in LEARNERS if "weighting" in learner.method.fixed}
_VALUES_NOT_SHOWN = {"c_bar": 1.0, "rho_bar": math.inf, "horizon": math.inf}  # they have not been tuned
_BUILDER_NAMES = dict(zip(ENV_IDS, tasks.BUILDERS, strict=True))


def color(learner: str) -> str:
    """Return a learner's colour as #RRGGBB. A user's rule gets a hue from the hash of its name."""
    if learner in _COLORS:
        return _COLORS[learner]
    hue = zlib.crc32(printable(learner).encode()) / 2**32
    return "#" + "".join(f"{round(255 * channel):02X}" for channel in colorsys.hls_to_rgb(hue, 0.42, 0.9))


def task_name(env: str) -> str:
    """Return a built-in task's name in words, such as "Four Rooms". Any other env keeps its name."""
    if env not in _BUILDER_NAMES:
        return printable(env)
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _BUILDER_NAMES[env])


@functools.cache
def _fingerprint(env: str, **task_args: object) -> str:
    return tasks.build(_BUILDER_NAMES[env], **task_args).fingerprint()[:16]


def _ran_task(experiment: dict[str, Any], **task_args: object) -> bool:
    """Return whether an experiment ran the built-in task of its name, with these arguments and no time limit.

    It compares fingerprints, since a user's task can have any name.
    """
    env = experiment["env"]
    if env not in _BUILDER_NAMES or experiment["time_limit"]:
        return False
    return experiment["task"] == _fingerprint(env, **task_args)


def ran_paper_task(experiment: dict[str, Any]) -> bool:
    """Return whether an experiment ran one of the paper's tasks, with the paper's arguments."""
    env = experiment["env"]
    return env in paper.TASKS and _ran_task(experiment, **paper.TASKS[env])


def ran_built_in_task(experiment: dict[str, Any]) -> bool:
    """Return whether an experiment ran a built-in task, with either its default arguments or the paper's."""
    return _ran_task(experiment) or ran_paper_task(experiment)


def task_title(experiment: dict[str, Any]) -> str:
    """Return the name of an experiment's task, with a note if it differs from the built-in task of that name."""
    name = task_name(experiment["env"])
    if experiment["env"] not in _BUILDER_NAMES or _ran_task(experiment):
        return name
    return f"{name} (retreat continues)" if ran_paper_task(experiment) else f"{name} (altered)"


def escape_mathtext(text: str) -> str:
    """Escape text so that matplotlib shows it as it is, and does not take it for mathematics."""
    return printable(text).replace("$", r"\$")


def step_size(alpha: float) -> str:
    """Format a step size. A power of two is written as one, such as 2⁻⁸."""
    mantissa, exponent = math.frexp(alpha)
    if mantissa == 0.5:
        return "2" + str(exponent - 1).translate(_SUPERSCRIPTS)
    return f"{alpha:g}"


def variants(results: Results, row: pd.Series) -> list[str]:
    """Return the words that set a row apart from its learner's usual form, such as "partial" or "emphatic"."""
    words = []
    is_user_rule_with_built_in_name = row["learner"] in results.borrowed and not is_least_squares(row)
    if is_user_rule_with_built_in_name:
        words.append("own rule")
    if pd.notna(row["lam"]) and pd.notna(row["zeta"]):
        words.append(f"ζ = {row['zeta']:g}")
    name_implies_weighting = row["learner"] in _LEARNERS_WITH_FIXED_WEIGHTING and not is_user_rule_with_built_in_name
    if isinstance(row["weighting"], str) and row["weighting"] != "excursion" and not name_implies_weighting:
        words.append(row["weighting"])
    if row["correction"] == "partial":
        words.append("partial")
    return words


def series_name(results: Results, row: pd.Series) -> str:
    """Return the name of a row's series, such as "GTD(0.9) partial"."""
    trace = row["zeta"] if pd.isna(row["lam"]) else row["lam"]
    return printable(" ".join([f"{row['learner']}({trace:g})", *variants(results, row)]))


def setting(row: pd.Series) -> str:
    """Return a row's tuned parameters, such as "α = 2⁻⁸, η = 1"."""
    derived = ("psi_0", "psi_max") if pd.isna(row["lam"]) else ()  # ABTD reads them from the task
    excluded = {*LEADING_COLUMNS, *score_columns(row["metric"]), *derived}
    other_parameters = [name for name in row.index if name not in excluded]
    parts = []
    for name in (*_SYMBOLS, *other_parameters):
        value = row[name]
        if pd.notna(value) and value != _VALUES_NOT_SHOWN.get(name):
            text = step_size(value) if name == "alpha" else f"{value:g}"
            parts.append(f"{_SYMBOLS.get(name, name)} = {text}")
    return printable(", ".join(parts)) or "nothing to tune"
