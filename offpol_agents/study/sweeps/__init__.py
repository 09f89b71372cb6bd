"""Parameter sweeps: from a grid of settings, through jobs, to stored results.

In the order that a sweep uses them:

- `api.py` has `sweep`, and `paper.py` the experiments of the paper's study.
- `source_selection.py` picks the source of runs: a task's tables (`tabular_source.py`), or an env that is stepped
  (`rollouts/`).
- `grid.py` lists the settings, `plan.py` sorts them into groups, and `groups.py` splits a group into jobs.
- `runner.py` runs the jobs on `workers.py`, and keeps what is finished in a folder (`store.py`).
- `results.py` presents the scores as tables.
"""
