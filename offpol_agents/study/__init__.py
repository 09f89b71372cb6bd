"""Parameter sweeps, the replication of Ghiassian et al. (2018), and their figures and reports.

`sweep` runs a grid of settings, and `run_study` runs the paper's experiments. Both can write a folder, which
`load_results` reads for the `plot_` functions, and which `write_report` turns into one HTML page. This package needs
the `study` extra.
"""

from offpol_agents.system import extras

extras.require("study")  # before the imports below, so that a missing library gets an error that says what to install

from offpol_agents.study.replication import run_study  # noqa: E402
from offpol_agents.study.report.page import write_report  # noqa: E402
from offpol_agents.study.report.plots import plot_learning_curves, plot_sensitivity, plot_step_sizes  # noqa: E402
from offpol_agents.study.sweeps.api import sweep  # noqa: E402
from offpol_agents.study.sweeps.plan import NumPyFallbackWarning  # noqa: E402
from offpol_agents.study.sweeps.results import Results  # noqa: E402
from offpol_agents.study.sweeps.rollouts.reference_values import RolloutError  # noqa: E402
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
