"""Replicate the paper's study: run its experiments, and then add runs for the claims that they leave undecided."""

from __future__ import annotations

import os
import sys
from typing import Any

import pandas as pd

from offpol_agents.study.report import claims
from offpol_agents.study.sweeps import compatibility, paper, runner
from offpol_gym import checks, user_warnings


def run_study(
    out: str | os.PathLike[str],
    *,
    quick: bool = False,
    threads: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run every experiment of Ghiassian et al. (2018), and keep the results in a folder for `write_report`.

    Args:
        out: the folder for the results. If it holds an unfinished study, that is resumed.
        quick: whether to run a smaller study, with a fifth of the runs, a quarter of the steps, and half of the second
            step sizes.
        threads: the number of threads to run on. By default there is one for each core.
        client: a `dask.distributed.Client`, or a scheduler's address, to run on in place of threads.
        progress: whether to show progress on standard error.

    Returns:
        A table with one row for each setting, as in the folder's summary.csv.
    """
    quick = checks.flag("quick", quick)
    if quick and progress:
        print(f"{paper.QUICK_STUDY_NOTE} It is smaller, so its figures are not the paper's.", file=sys.stderr)
    kind = "quick study" if quick else "study"
    if compatibility.holds_release_0_1_study(out, kind):
        user_warnings.warn(
            f"{out} holds the study of release 0.1, which goes on as it began. It has fewer experiments, and a retreat "
            "ends Collision's episode. Choose another folder for the whole paper",
        )
        experiments = compatibility.release_0_1_experiments(quick)
        schedule = None
    else:
        experiments = paper.experiments(quick)
        schedule = runner.Schedule(paper.LOOKS, claims.undecided_rows)
    results = runner.run_experiments(kind, experiments, out, threads, client, progress, schedule)
    return results.summary.copy()
