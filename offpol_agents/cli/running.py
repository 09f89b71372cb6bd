"""`offpol run` and `offpol demo`."""

import argparse

import numpy as np

from offpol_agents.cli import building
from offpol_agents.cli.output import number, print_table
from offpol_agents.engine.graph import tracing
from offpol_agents.engine.jobs import task_tables
from offpol_agents.engine.jobs.job import Job, default_steps, stack_settings
from offpol_agents.engine.jobs.scoring import score
from offpol_agents.system import progress
from offpol_agents.wrappers import ETD, TD
from offpol_agents.wrappers.loop import follow_behavior
from offpol_agents.wrappers.names import describe
from offpol_gym.rendering.escaping import printable
from offpol_gym.tasks import build

_DEMO_RUNS = 50
_DEMO_ALPHA = 2.0**-8
_BAR_LENGTH = 80  # the characters in the demo's bar for an error of 1


def run(args: argparse.Namespace) -> None:
    """Run one learner, and print its errors beside those of its exact fixed point and of the best weights."""
    env = building.make_learner(args)
    task = building.task_of(env)
    steps = default_steps(task) if args.steps is None else args.steps
    title = describe(env.learner.name, env.learner.params)
    print(f"{title} on {printable(task.name)}: {steps:,} steps, seed {args.seed}", flush=True)

    initial_weights = env.weights
    stepper = follow_behavior(env, args.seed)
    for _ in progress.with_progress("Learning", range(steps)):
        next(stepper)

    named_weights = {"at the start": initial_weights, "learned": env.weights}
    notes = []
    try:
        named_weights["exact fixed point"] = env.fixed_point()
    except ValueError as reason:
        notes.append(printable(f"Left out: {reason}."))
    named_weights["best the features allow"] = task.best_weights()
    if env.diverged:
        notes.append("The learner diverged.")

    initial_error = task.value_error(initial_weights)
    rows = [("", "value error", "root MSPBE")]
    for name, weights in named_weights.items():
        value_error = number(task.value_error(weights), initial_error)
        root_mspbe = number(task.root_mspbe(weights), initial_error)
        rows.append((name, value_error, root_mspbe))
    print_table(rows)
    for note in notes:
        print(note)


def demo(args: argparse.Namespace) -> None:
    """Compare ETD(0) with TD(0) on Collision. The runs advance as one NumPy batch, so it needs none of the extras."""
    seeds = range(_DEMO_RUNS)
    tasks = [build("Collision", feature_seed=seed) for seed in seeds]
    steps = default_steps(tasks[0])
    print(f"Collision: {len(seeds)} runs of {steps:,} steps, each with its own random features, at alpha = 2^-8.\n")
    problems = [task_tables.build_task_tables(task, tracing.Shortcuts()) for task in tasks]
    rows = [("", "final value error", "at the exact fixed point", "")]
    errors_by_learner = {}
    for learner in progress.with_progress("Learning", (TD, ETD)):
        method = learner.method
        params = method.parameters({"alpha": _DEMO_ALPHA}, None)
        job = Job(method.rule, stack_settings([params]), problems, seeds, steps)
        [(_auc, final_errors, _diverged)] = score(job).runs
        errors_by_learner[learner] = final_errors
        mean = final_errors.mean()
        stderr = final_errors.std(ddof=1) / len(final_errors) ** 0.5
        fixed_point_error = np.mean([task.value_error(method.fixed_point(task, params)) for task in tasks])
        bar = "#" * round(_BAR_LENGTH * mean)
        rows.append((f"{method.name}(0)", f"{mean:.3f} ± {stderr:.3f}", f"{fixed_point_error:.3f}", bar))
    print_table(rows)
    etd_wins = (errors_by_learner[ETD] < errors_by_learner[TD]).sum()
    print(f"\nETD(0) ended below TD(0) in {etd_wins} of {len(seeds)} runs. ± is one standard error.")
    print("Next, try: offpol watch fourrooms etd --alpha 2^-11")
