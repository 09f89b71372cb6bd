"""The public function `sweep`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from offpol_agents.features import Features
from offpol_agents.study.sweeps import compatibility, grid, runner
from offpol_agents.study.sweeps.grid import Learners
from offpol_agents.study.sweeps.rollouts.reference_values import RolloutError
from offpol_agents.study.sweeps.source_selection import DEFAULT_METRIC, EnvLike, open_source


def sweep(
    env: EnvLike,
    learners: Learners | None = None,
    *,
    alpha: ArrayLike | None = None,
    lam: ArrayLike | None = None,
    eta: ArrayLike | None = None,
    beta: ArrayLike | None = None,
    zeta: ArrayLike | None = None,
    correction: str | Sequence[str] | None = None,
    runs: int = grid.PAPER_RUNS,
    steps: int | None = None,
    features: Features | None = None,
    metric: str | RolloutError = DEFAULT_METRIC,
    env_args: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    threads: int | None = None,
    client: object = None,
    progress: bool = True,
    **parameters: ArrayLike | None,
) -> pd.DataFrame:
    """Run a parameter sweep: every learner with every combination of its parameters, for several seeded runs.

    Each parameter takes one value or a list, and goes to the learners that have it. By default it takes the values of
    the paper's grid, or else the learner's default. Run r is `offpol_agents.run(..., seed=r)`, with `feature_seed=r`
    on Collision.

    Args:
        env: an id or short name, a `TabularTask`, an env (whose features then serve every run), or a function
            that makes one. It may be any env in `PredictionWrapper`. For an exact metric, an env with wrappers or
            a `step` of your own is refused unless a copy of it does what its task says.
        learners: classes or names. By default the paper's twelve, except AltLifeTD on a continuing task, ABTD where
            neither a task nor `psi_0` gives its ψ, and TreeBackup and ABTD with `Box` actions.
        alpha: the step size α.
        lam: the trace decay λ.
        eta: η, the second step size as a multiple of α.
        beta: β, the decay of the follow-on trace.
        zeta: ζ, which ABTD has in place of λ.
        correction: `"full"` puts the importance sampling ratio on the whole TD error, and `"partial"` on its target.
        runs: the number of runs of each setting.
        steps: the length of a run. By default 50,000 in the rooms tasks and 20,000 elsewhere.
        features: a function from the observation to a vector, dense or sparse, as a learner takes.
        metric: `"value_error"`, `"root_mspbe"` (with λ = 0 and the excursion weighting), or `"rollout_error"`,
            which is the default where there are no exact values. A `RolloutError` sets the sizes of that one.
        env_args: arguments of the env or of its function, such as `{"num_tilings": 3}`.
        out: a folder to keep the results in, resume from, and report on.
        threads: how many threads to run on. By default, one for each core.
        client: a `dask.distributed.Client`, or a scheduler's address, to run on in place of threads.
        progress: whether to show progress on standard error.
        **parameters: any other parameters of the learners, such as `regularization`.

    Returns:
        A table with one row for each setting. Beside the parameters it has `auc` (the mean error over a run), `final`
            (the mean error over its last 1%), their standard errors, and `diverged` (the fraction of runs that did).

    Raises:
        ValueError: if an argument is invalid, the sweep would not fit in memory, or `out` holds a different sweep.
    """
    source = open_source(env, {} if env_args is None else dict(env_args), features, metric, steps, progress)
    values = {"alpha": alpha, "lam": lam, "eta": eta, "beta": beta, "zeta": zeta, "correction": correction}
    grids = grid.learner_grids(learners, source, values | parameters)
    experiment = grid.make_experiment("sweep", source, compatibility.grids_as_stored(grids, out), runs, steps)
    return runner.run_experiments("sweep", [experiment], out, threads, client, progress).summary.copy()
