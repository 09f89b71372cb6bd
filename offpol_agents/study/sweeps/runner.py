"""The stages of a sweep or study: plan it, run the grids, rerun the best settings, and add runs to undecided claims."""

import itertools
import os
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from offpol_agents.engine import disable_jit
from offpol_agents.study.sweeps import added_runs_file, manifest, memory_estimate, plan, workers
from offpol_agents.study.sweeps.execution import run_groups
from offpol_agents.study.sweeps.grid import Experiment
from offpol_agents.study.sweeps.groups import Group
from offpol_agents.study.sweeps.results import CRITERIA, Block, Results, Role
from offpol_agents.study.sweeps.rollouts.rollout_source import RolloutSource
from offpol_agents.study.sweeps.store import Store
from offpol_agents.study.sweeps.workers import WorkerPool
from offpol_gym import checks
from offpol_gym.checks import Array


class Schedule(NamedTuple):
    """A study's sequential test: when it looks at its fresh runs, and which settings then need more."""

    looks: tuple[int, ...]  # the numbers of fresh runs, as multiples of each experiment's runs, starting at 1
    undecided_rows: Callable[[Results], Collection[int]]


def run_experiments(
    kind: str,
    experiments: Sequence[Experiment],
    out: str | os.PathLike[str] | None,
    threads: int | None,
    client: object,
    progress: bool,
    schedule: Schedule | None = None,
) -> Results:
    """Run some experiments, or whatever part of them a folder does not hold yet.

    With a folder, this also solves the least-squares baselines and reruns the best settings on fresh seeds, so that a
    report only has to read.

    Args:
        kind: `"sweep"`, `"study"` or `"quick study"`, for the manifest.
        experiments: what to run.
        out: the folder, or None to store nothing.
        threads: how many threads to run on. By default, one for each core.
        client: a `dask.distributed.Client` or a scheduler's address to run on in place of threads, or None.
        progress: whether to show progress.
        schedule: when to add runs to undecided settings. It applies only with a folder.
    """
    threads = _thread_count(threads, experiments)
    memory_estimate.check_size(experiments, threads if client is None else 1)
    groups_by_experiment = [plan.sweep_groups(experiment) for experiment in experiments]
    groups = list(itertools.chain.from_iterable(groups_by_experiment))
    request = manifest.make_request(kind, experiments, groups)
    if schedule is not None:
        request["looks"] = list(schedule.looks)

    store = None if out is None else Store(out, request)
    with workers.start(threads, client) as pool:
        if store is None:
            return Results(manifest.manifest_for(request), run_groups(groups, pool, None, "Sweeping", progress))
        with store.lock():
            for experiment, swept_groups in zip(experiments, groups_by_experiment, strict=True):
                groups += plan.baseline_groups(experiment, swept_groups)
            results = store.read_results()
            if results is None:
                results = _sweep_and_rerun_best(request, groups, pool, store, progress)
            if schedule is not None:
                added_runs = store.read_added_runs(results)
                if added_runs is None:
                    added_runs = _add_runs(results, groups, schedule, pool, store, progress)
                results = results.with_added(added_runs)
            store.finish(results)
            return results


def _thread_count(threads: int | None, experiments: Sequence[Experiment]) -> int:
    if threads is None:
        threads = 1 if disable_jit.compiling_is_off() else workers.cores()  # a debugger follows one thread best
    threads = checks.integer("threads", threads, 1)
    if any(isinstance(experiment.source, RolloutSource) for experiment in experiments):
        return 1  # a replay holds the GIL, so more threads would only take memory
    return threads


def _sweep_and_rerun_best(
    request: manifest.Request, groups: Sequence[Group], pool: WorkerPool, store: Store, progress: bool
) -> Results:
    """Run the groups, rerun their best settings on fresh seeds, and store the scores of both."""
    contents = manifest.manifest_for(request)
    blocks = run_groups(groups, pool, store, "Sweeping", progress)
    swept = Results(contents, blocks)
    best_rows = {row for criterion in CRITERIA for row in swept.best(criterion).index}
    if fresh_groups := _rerun_groups(groups, best_rows, "fresh", batches=range(1, 2)):
        blocks += run_groups(fresh_groups, pool, store, "Rerunning the best on fresh seeds", progress)
    store.write_results(blocks)
    return Results(contents, blocks)


def _add_runs(
    results: Results, groups: Sequence[Group], schedule: Schedule, pool: WorkerPool, store: Store, progress: bool
) -> Array:
    """After each look but the last, bring the undecided settings up to the next look. Store and return those runs."""
    blocks: list[Block] = []
    for look, next_look in itertools.pairwise(schedule.looks):
        rows = schedule.undecided_rows(results.with_added(added_runs_file.to_array(blocks)))
        if added_groups := _rerun_groups(groups, rows, "added", batches=range(look + 1, next_look + 1)):
            blocks += run_groups(added_groups, pool, store, f"Adding runs to {len(rows)} undecided settings", progress)
    added_runs = added_runs_file.to_array(blocks)
    store.write_added_runs(added_runs)
    return added_runs


def _rerun_groups(groups: Sequence[Group], rows: Iterable[int], role: Role, batches: range) -> list[Group]:
    """Make the groups that repeat some settings on other seeds.

    Args:
        groups: all the groups, in the order of the results' rows.
        rows: the rows to repeat.
        role: what the new runs are for.
        batches: which seeds to use. A batch has as many seeds as the experiment has runs, and batch 0 is the sweep's.
    """
    sorted_rows = sorted(map(int, rows))
    reruns = []
    first_row = 0
    for group in groups:
        group_rows = [row for row in sorted_rows if first_row <= row < first_row + len(group.settings)]
        if group_rows:
            batch_size = group.experiment.runs
            rerun = replace(
                group,
                experiment=replace(group.experiment, runs=len(batches) * batch_size),
                settings=[group.settings[row - first_row] for row in group_rows],
                role=role,
                source_rows=tuple(group_rows),
                first_seed=batches.start * batch_size,
            )
            reruns.append(rerun)
        first_row += len(group.settings)
    return reruns
