"""Run the jobs of some groups on a pool of workers, and merge their scores in a fixed order."""

from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import NamedTuple

import numpy as np

from offpol_agents.engine.jobs.job import Scores, bin_edges
from offpol_agents.study.sweeps import rule_hash, score_files
from offpol_agents.study.sweeps.groups import Chunk, Group
from offpol_agents.study.sweeps.results import Block, BlockMetadata
from offpol_agents.study.sweeps.store import Store
from offpol_agents.study.sweeps.workers import WorkerPool
from offpol_agents.system.progress import meter
from offpol_agents.wrappers import LEARNERS

_JOBS_PER_WORKER = 2  # submitted at a time, so that no worker waits for its next one
_MAX_BACKLOG = 32  # finished jobs that wait for an earlier one to be merged, as a multiple of those submitted


class _PlannedJob(NamedTuple):
    group: Group
    chunk: Chunk
    block: Block  # which its scores are merged into
    part_name: str  # of its file in the folder
    cost: int
    is_stored: bool  # whether an earlier, interrupted sweep left that file


def run_groups(
    groups: Sequence[Group], pool: WorkerPool, store: Store | None, label: str, progress: bool
) -> list[Block]:
    """Score every setting of these groups.

    Args:
        groups: what to run.
        pool: where to run it.
        store: a folder in which each job's scores are kept, and from which those that it already has are read.
        label: the text beside the progress bar.
        progress: whether to show the bar.

    Returns:
        A block of results for each group.
    """
    blocks = [_empty_block(group) for group in groups]
    jobs = _plan_jobs(groups, blocks, store)
    total_cost = sum(job.cost for job in jobs)
    stored_cost = sum(job.cost for job in jobs if job.is_stored)
    if any(job.is_stored for job in jobs):
        label += " (resumed)"

    running: dict[Future[Scores], int] = {}  # to the job's index
    finished: dict[int, Scores] = {}  # by the job's index, until they are merged
    next_to_start = 0
    next_to_merge = 0
    with meter(label, total_cost, stored_cost, show=progress) as advance:
        while next_to_merge < len(jobs):
            max_running = _JOBS_PER_WORKER * pool.capacity()
            max_finished = _MAX_BACKLOG * max_running
            while next_to_start < len(jobs) and len(running) < max_running and len(finished) < max_finished:
                job = jobs[next_to_start]
                if (scores := _stored_scores(job, store)) is not None:
                    finished[next_to_start] = scores
                else:
                    running[pool.submit(job.group.job(job.chunk))] = next_to_start
                next_to_start += 1

            for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
                index = running.pop(future)
                job = jobs[index]
                finished[index] = future.result()
                if store is not None:
                    store.write_part(job.part_name, finished[index])
                advance(0 if job.is_stored else job.cost)

            # Merging in the planned order makes the rounding independent of which job finishes first.
            while next_to_merge in finished:
                job = jobs[next_to_merge]
                _merge(job.block, job.chunk, finished.pop(next_to_merge))
                next_to_merge += 1
    return blocks


def _plan_jobs(groups: Sequence[Group], blocks: Sequence[Block], store: Store | None) -> list[_PlannedJob]:
    jobs = []
    for group_index, (group, block) in enumerate(zip(groups, blocks, strict=True)):
        for chunk in group.chunks():
            part_name = _part_name(group_index, group, chunk)
            is_stored = store is not None and store.has_part(part_name)
            jobs.append(_PlannedJob(group, chunk, block, part_name, group.cost(chunk), is_stored))
    # Jobs on the same runs go together, so that a run is recorded or simulated once, and not kept for long.
    return sorted(jobs, key=lambda job: (job.group.experiment.name, job.chunk.runs.start))


def _part_name(group_index: int, group: Group, chunk: Chunk) -> str:
    group_name = str(group_index)
    if group.role == "added":  # the request does not say which rows get added runs, so the name has to
        group_name = f"{group.first_seed}-{rule_hash.digest(list(group.source_rows))}"
    return f"{group.role}-{group_name}-{chunk.settings.start}-{chunk.runs.start}-{chunk.runs.stop}"


def _stored_scores(job: _PlannedJob, store: Store | None) -> Scores | None:
    if store is None or not job.is_stored:
        return None
    shapes = score_files.score_shapes(len(job.chunk.settings), len(job.chunk.runs), job.group.experiment.steps)
    return store.read_part(job.part_name, shapes)


def _empty_block(group: Group) -> Block:
    experiment = group.experiment
    source = experiment.source
    method = group.method
    text_options = {name: value for name, value in group.settings[0].items() if isinstance(value, str)}
    numeric_names = [name for name in group.settings[0] if name not in text_options]
    metadata = BlockMetadata(
        role=group.role,
        columns={
            **text_options,
            "env": source.name,
            "learner": method.name,
            "experiment": experiment.name,
            "metric": source.metric,
            "steps": experiment.steps,
            "runs": experiment.runs,
            **source.noise_columns(),
        },
        params=numeric_names,
        borrowed_name=any(method.name == learner.__name__ and method is not learner.method for learner in LEARNERS),
        first_seed=group.first_seed,
        sources=list(group.source_rows),
        initial_error=source.initial_error(),
    )
    params = np.array([[setting[name] for name in numeric_names] for setting in group.settings])
    shapes = score_files.score_shapes(len(group.settings), experiment.runs, experiment.steps)
    return Block(metadata, params, np.empty(shapes["runs"]), np.zeros(shapes["curves"]), bin_edges(experiment.steps))


@np.errstate(all="ignore")
def _merge(block: Block, chunk: Chunk, scores: Scores) -> None:
    """Add a chunk's runs to a block that holds the earlier ones. Variances combine as in Chan, Golub and LeVeque."""
    rows = slice(chunk.settings.start, chunk.settings.stop)
    block.runs[rows, :, chunk.runs.start : chunk.runs.stop] = scores.runs

    old_count = chunk.runs.start
    new_count = len(chunk.runs)
    total_count = old_count + new_count
    mean, squared_deviations = block.curves[rows].swapaxes(0, 1)  # views, which are updated in place
    new_mean, new_squared_deviations = scores.curves.swapaxes(0, 1)
    squared_deviations += new_squared_deviations + (new_mean - mean) ** 2 * (old_count * new_count / total_count)
    mean[:] = (old_count * mean + new_count * new_mean) / total_count
