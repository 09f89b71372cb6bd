"""Parameter sweeps, the paper's study, figures and reports."""

from offpol_agents.system import extras

extras.require("study")

from offpol_agents.study.replication import run_study  # noqa: E402
from offpol_agents.study.report.page import write_report  # noqa: E402
from offpol_agents.study.report.plots import plot_learning_curves, plot_sensitivity, plot_step_sizes  # noqa: E402
from offpol_agents.study.sweeps.api import sweep  # noqa: E402
from offpol_agents.study.sweeps.plan import NumPyFallbackWarning  # noqa: E402
from offpol_agents.study.sweeps.results import Results  # noqa: E402
from offpol_agents.study.sweeps.rollouts.sample import RolloutError  # noqa: E402
from offpol_agents.study.sweeps.store import load_results  # noqa: E402

__all__ = [
    "NumPyFallbackWarning",
    "Results",
    "RolloutError",
    "load_results",
    "plot_learning_curves",
    "plot_sensitivity",
    "plot_step_sizes",
    "run_study",
    "sweep",
    "write_report",
]
