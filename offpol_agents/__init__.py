"""Off-policy prediction: learners of general value functions (GVFs), logs of experience, and off-policy evaluation.

Each learner, such as `TD`, `GTD` or `ETD`, is a Gymnasium wrapper that learns from the steps that pass through it.
`Learner` runs the same methods with no env. `record`, `LogWrapper` and `read_log` make and read logs, and `evaluate`
estimates a target policy's value from one. Importing the package registers the `OffPolicy/` envs.
"""

import importlib
from types import ModuleType

from offpol_agents.core.learner import Learner
from offpol_agents.diagnostics.warning_classes import (
    BehaviorMismatchWarning,
    CoverageWarning,
    DivergenceWarning,
    ImpossiblePredictionWarning,
    NoSolutionWarning,
    SpeedWarning,
    VarianceWarning,
    WrapperWarning,
)
from offpol_agents.evaluation.api import evaluate
from offpol_agents.evaluation.result import Evaluation, HorizonWarning
from offpol_agents.features import SparseVector, TileCoder
from offpol_agents.logs.log import Log
from offpol_agents.logs.messages import LogWarning
from offpol_agents.logs.reading import read_log
from offpol_agents.sources.minari import minari_collector
from offpol_agents.sources.recording import record
from offpol_agents.view.wrapper import ShowLearning
from offpol_agents.wrappers import (
    ABTD,
    ETD,
    GTD,
    GTD2,
    HTD,
    LSETD,
    LSTD,
    TD,
    TDRC,
    AltLifeTD,
    AutoTD,
    ETDBeta,
    GradientABTD,
    GradientTreeBackup,
    LSAltTD,
    ProximalGTD,
    ProximalGTD2,
    TreeBackup,
    VTrace,
)
from offpol_agents.wrappers.base import LearnerWrapper
from offpol_agents.wrappers.custom_rules import from_rule
from offpol_agents.wrappers.log_learners import SAGA, SVRG
from offpol_agents.wrappers.log_wrapper import LogWrapper
from offpol_agents.wrappers.loop import run, weight_history
from offpol_gym import __version__ as __version__

__all__ = [
    "ABTD",
    "ETD",
    "GTD",
    "GTD2",
    "HTD",
    "LSETD",
    "LSTD",
    "SAGA",
    "SVRG",
    "TD",
    "TDRC",
    "AltLifeTD",
    "AutoTD",
    "BehaviorMismatchWarning",
    "CoverageWarning",
    "DivergenceWarning",
    "ETDBeta",
    "Evaluation",
    "GradientABTD",
    "GradientTreeBackup",
    "HorizonWarning",
    "ImpossiblePredictionWarning",
    "LSAltTD",
    "Learner",
    "LearnerWrapper",
    "Log",
    "LogWarning",
    "LogWrapper",
    "NoSolutionWarning",
    "ProximalGTD",
    "ProximalGTD2",
    "ShowLearning",
    "SparseVector",
    "SpeedWarning",
    "TileCoder",
    "TreeBackup",
    "VTrace",
    "VarianceWarning",
    "WrapperWarning",
    "evaluate",
    "from_rule",
    "minari_collector",
    "read_log",
    "record",
    "run",
    "weight_history",
]


def __getattr__(name: str) -> ModuleType:
    """Import a public submodule on first use, since `sb3` and `study` need optional dependencies."""
    if name in ("sb3", "study", "vector"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
