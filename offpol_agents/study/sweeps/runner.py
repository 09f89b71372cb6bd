"""Carry out a request: plan it, run what is not yet stored, and gather the results."""

import contextlib
import itertools
import json
import os
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from offpol_agents.engine.jobs.job import Scores, bin_edges
from offpol_agents.study.sweeps import added, arrays, fingerprint, limits, plan, workers
from offpol_agents.study.sweeps.grid import Experiment
from offpol_agents.study.sweeps.manifest import manifest_for
from offpol_agents.study.sweeps.plan import Group, Piece
from offpol_agents.study.sweeps.results import CRITERIA, Block, Results
from offpol_agents.study.sweeps.rollouts.source import RolloutSource
from offpol_agents.study.sweeps.store import Store
from offpol_agents.system.progress import meter
from offpol_agents.wrappers import LEARNERS
from offpol_gym import TabularTask, checks
from offpol_gym.checks import Array
from offpol_gym.tabular import tables


class Schedule(NamedTuple):
    """When a study looks at its fresh runs, and which rows need more after a look."""

    looks: tuple[int, ...]  # multiples of each experiment's runs, from 1
    wanted: Callable[[Results], Collection[int]]


def _plain(value: Any) -> Any:
    """An env's argument that JSON has no form for."""
    if isinstance(value, TabularTask):
        return value.fingerprint()
    if getattr(value, "shape", None) == ():
        return value.item()
    return list(value) if isinstance(value, set | frozenset) else tables.dense("each of env_args", value).tolist()


def _describe(kind: str, experiments: Sequence[Experiment], groups: Sequence[Group]) -> dict[str, Any]:
    """All that determines the results, as plain JSON."""

    def rule(e: Experiment, name: str) -> str:
        return fingerprint.digest([g.identity for g in groups if g.experiment is e and g.method.name == name])

    described = [
        {
            "name": e.name,
            "env": e.source.name,
            "env_args": e.source.args,
            "time_limit": e.source.time_limit,
            "features_follow_seed": e.source.reseeds,
            **e.source.identity(),
            "metric": e.source.metric,
            "runs": e.runs,
            "steps": e.steps,
            "learners": [
                {"learner": g.method.name, "grid": g.described, "rule": rule(e, g.method.name)} for g in e.grids
            ],
        }
        for e in experiments
    ]
    text = json.dumps({"kind": kind, "experiments": described}, default=_plain)
    return json.loads(text, parse_constant=str)


def _empty_block(group: Group) -> Block:
    e, first = group.experiment, group.settings[0]
    names = [name for name, value in first.items() if not isinstance(value, str)]
    columns = {name: value for name, value in first.items() if isinstance(value, str)}
    columns |= {"env": e.source.name, "learner": group.method.name, "experiment": e.name, "metric": e.source.metric}
    about = {
        "role": group.role,
        "columns": {**columns, "steps": e.steps, "runs": e.runs, **e.source.noise()},
        "params": names,
        "borrowed_name": any(group.method.name == c.__name__ and group.method is not c.method for c in LEARNERS),
        "first_seed": group.first_seed,
        "sources": list(group.sources),
        "initial_error": e.source.initial_error(),
    }
    count, edges = len(group.settings), bin_edges(e.steps)
    params = np.array([[setting[name] for name in names] for setting in group.settings])
    return Block(about, params, np.empty((count, 3, e.runs)), np.zeros((count, 2, len(edges) - 1)), edges)


@np.errstate(all="ignore")
def _merge(block: Block, piece: Piece, scores: Scores) -> None:
    """Add the next runs, in order. Squared deviations combine as in Chan, Golub and LeVeque."""
    rows, before, added = slice(piece.settings.start, piece.settings.stop), piece.runs.start, len(piece.runs)
    block.runs[rows, :, before : before + added] = scores.runs
    (mean, squares), (new_mean, new_squares) = block.curves[rows].swapaxes(0, 1), scores.curves.swapaxes(0, 1)
    squares += new_squares + (new_mean - mean) ** 2 * (before * added / (before + added))
    mean[:] = (before * mean + added * new_mean) / (before + added)


def _shapes(group: Group, piece: Piece) -> dict[str, tuple[int, ...]]:
    return arrays.score_shapes(len(piece.settings), len(piece.runs), group.experiment.steps)


def _part_name(index: int, group: Group, piece: Piece) -> str:
    """The request does not say which rows get added runs, so the name of such a part does."""
    which = f"{group.first_seed}-{fingerprint.digest(list(group.sources))}" if group.role == "added" else index
    return f"{group.role}-{which}-{piece.settings.start}-{piece.runs.start}-{piece.runs.stop}"


def _execute(groups: Sequence[Group], pool: Any, store: Store | None, label: str, progress: bool) -> list[Block]:
    blocks = [_empty_block(group) for group in groups]
    jobs = [
        (group, block, piece, _part_name(index, group, piece))
        for index, (group, block) in enumerate(zip(groups, blocks, strict=True))
        for piece in group.pieces()
    ]
    # Jobs on the same runs go together, so that a run is recorded or replayed once, and not kept for long.
    jobs.sort(key=lambda job: (job[0].experiment.name, job[2].runs.start))
    costs = [group.cost(len(piece.settings), len(piece.runs)) for group, _, piece, _ in jobs]
    stored = [store is not None and store.has_part(name) for *_, name in jobs]
    done = sum(cost for cost, found in zip(costs, stored, strict=True) if found)
    label += " (resumed)" * any(stored)
    running: dict[Future[Scores], int] = {}
    ready: dict[int, Scores] = {}
    started = merged = 0
    with meter(label, sum(costs), done, show=progress) as advance:
        while merged < len(jobs):
            room = 2 * pool.capacity()
            while started < len(jobs) and len(running) < room and len(ready) < 32 * room:
                group, _, piece, name = jobs[started]
                if store and stored[started] and (scores := store.read_part(name, _shapes(group, piece))):
                    ready[started] = scores
                else:
                    running[pool.submit(group.job(piece))] = started
                started += 1
            for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
                index = running.pop(future)
                ready[index] = future.result()
                if store:
                    store.write_part(jobs[index][3], ready[index])
                advance(0 if stored[index] else costs[index])
            while merged in ready:
                _merge(*jobs[merged][1:3], ready.pop(merged))
                merged += 1
    return blocks


def _again(groups: Sequence[Group], rows: Iterable[int], role: str, start: int, stop: int) -> list[Group]:
    """Groups that run these rows on other seeds: from `start` times their experiment's runs to `stop` times."""
    chosen, first, rows = [], 0, sorted(map(int, rows))
    for group in groups:
        if own := [row for row in rows if first <= row < first + len(group.settings)]:
            settings, runs = [group.settings[row - first] for row in own], group.experiment.runs
            rerun = replace(group, settings=settings, role=role, sources=tuple(own), first_seed=start * runs)
            chosen.append(replace(rerun, experiment=replace(group.experiment, runs=(stop - start) * runs)))
        first += len(group.settings)
    return chosen


def _add_runs(
    results: Results, groups: Sequence[Group], schedule: Schedule, pool: Any, store: Store, progress: bool
) -> Array:
    """After each look but the last, bring the rows that are still wanted up to the next."""
    blocks: list[Block] = []
    for have, goal in itertools.pairwise(schedule.looks):
        wanted = schedule.wanted(results.with_added(added.rows_of(blocks)))
        if more := _again(groups, wanted, "added", 1 + have, 1 + goal):  # the first multiple chose the settings
            blocks += _execute(more, pool, store, f"Adding runs to {len(wanted)} undecided settings", progress)
    return added.rows_of(blocks)


def carry_out(
    kind: str,
    experiments: Sequence[Experiment],
    out: str | os.PathLike[str] | None,
    threads: int | None,
    client: Any,
    progress: bool,
    schedule: Schedule | None = None,
) -> Results:
    """With a folder, also solve the baselines and rerun the best settings: a report then only has to read."""
    threads = workers.cores() if threads is None else checks.integer("threads", threads, 1)
    if any(isinstance(e.source, RolloutSource) for e in experiments):
        threads = 1  # a replay holds the GIL, so more would only take memory
    limits.check(experiments, threads if client is None else 1)
    planned = [plan.sweep_groups(experiment) for experiment in experiments]
    groups = [group for part in planned for group in part]
    request = _describe(kind, experiments, groups) | ({"looks": list(schedule.looks)} if schedule else {})
    manifest, store = manifest_for(request), None if out is None else Store(out, request)
    with workers.start(threads, client) as pool, store.claim() if store else contextlib.nullcontext():
        if store is None:
            return Results(manifest, _execute(groups, pool, None, "Sweeping", progress))
        groups += [g for pair in zip(experiments, planned, strict=True) for g in plan.baseline_groups(*pair)]
        results = store.finished()
        if results is None:
            blocks = _execute(groups, pool, store, "Sweeping", progress)
            swept = Results(manifest, blocks)
            best = {row for criterion in CRITERIA for row in swept.best(criterion).index}
            if fresh := _again(groups, best, "fresh", 1, 2):
                blocks += _execute(fresh, pool, store, "Rerunning the best on fresh seeds", progress)
            store.write_results(blocks)
            results = Results(manifest, blocks)
        if schedule:
            if (runs := store.added_runs(results)) is None:
                runs = _add_runs(results, groups, schedule, pool, store, progress)
                store.write_added_runs(runs)
            results = results.with_added(runs)
        store.write_tables(results)
        return results
