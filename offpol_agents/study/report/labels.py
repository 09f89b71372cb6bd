"""How learners and settings are named and coloured, the same in every figure and table."""

import colorsys
import math
import re
import zlib
from typing import Any

import pandas as pd

from offpol_agents.study.sweeps.results import LEADING, TRAILING
from offpol_agents.wrappers import LEARNERS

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
    "TDRC": "#8C510A",
}
_COLORS |= {"LSTD": _COLORS["TD"], "LSETD": _COLORS["ETD"], "LSAltTD": _COLORS["AltLifeTD"]}
_SYMBOLS = {"alpha": "α", "eta": "η", "beta": "β"}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_OWN_WEIGHTING = {learner.__name__ for learner in LEARNERS if "weighting" in learner.method.fixed}
_UNTUNED = {"c_bar": 1.0, "rho_bar": math.inf}
METRICS = {"value_error": "value error", "root_mspbe": "root MSPBE"}
CRITERIA = {"final": "final error", "auc": "area under the curve"}


def color(learner: str) -> str:
    if learner in _COLORS:
        return _COLORS[learner]
    channels = colorsys.hls_to_rgb(zlib.crc32(learner.encode()) / 2**32, 0.42, 0.9)
    return "#" + "".join(f"{round(255 * channel):02X}" for channel in channels)


def task_name(env: str) -> str:
    match = re.fullmatch(r"OffPolicy/(\w+)-v\d+", env)
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", match[1]) if match else env


def step_size(alpha: float) -> str:
    mantissa, exponent = math.frexp(alpha)
    return "2" + str(exponent - 1).translate(_SUPERSCRIPTS) if mantissa == 0.5 else f"{alpha:g}"


def variants(row: Any) -> list[str]:
    """What sets a row apart from its learner's usual form."""
    chosen = (
        isinstance(row["weighting"], str) and row["weighting"] != "excursion" and row["learner"] not in _OWN_WEIGHTING
    )
    return [row["weighting"]] * chosen + ["partial"] * (row["correction"] == "partial")


def series(row: Any) -> str:
    trace = row["zeta"] if pd.isna(row["lam"]) else row["lam"]
    return " ".join([f"{row['learner']}({trace:g})", *variants(row)])


def setting(row: Any) -> str:
    """The tuned parameters."""
    others = [name for name in row.index if name not in (*LEADING, *TRAILING, "source", "psi_0", "psi_max")]
    shown = [name for name in (*_SYMBOLS, *others) if pd.notna(row[name]) and row[name] != _UNTUNED.get(name)]
    values = (step_size(row[name]) if name == "alpha" else f"{row[name]:g}" for name in shown)
    return ", ".join(f"{_SYMBOLS.get(name, name)} = {value}" for name, value in zip(shown, values, strict=True))
