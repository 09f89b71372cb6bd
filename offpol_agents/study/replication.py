"""The paper's study: its experiments, and then more runs for the claims that they leave undecided."""

from __future__ import annotations

import os
import sys
from typing import Any

import pandas as pd

from offpol_agents.study.report import claims
from offpol_agents.study.sweeps import earlier, paper, runner
from offpol_gym import checks, user_warnings


def run_study(
    out: str | os.PathLike[str],
    *,
    quick: bool = False,
    threads: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run every experiment in the paper, or with `quick` a smaller version. Returns the table of settings."""
    quick = checks.flag("quick", quick)
    if quick and progress:
        print(f"{paper.QUICK} It is smaller, so its figures are not the paper's.", file=sys.stderr)
    kind = "quick study" if quick else "study"
    if earlier.holds_first_study(out, kind):
        user_warnings.warn(
            f"{out} holds the study of release 0.1, which goes on as it began. It has fewer experiments, and a retreat "
            "ends Collision's episode. Choose another folder for the whole paper",
        )
        experiments, schedule = earlier.first_study(quick), None
    else:
        experiments, schedule = paper.experiments(quick), runner.Schedule(paper.LOOKS, claims.undecided_rows)
    return runner.carry_out(kind, experiments, out, threads, client, progress, schedule).summary.copy()
