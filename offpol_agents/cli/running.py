"""`offpol run` and `offpol demo`."""

import argparse

import numpy as np

from offpol_agents.cli import arguments
from offpol_agents.cli.output import number, print_table
from offpol_agents.engine.graph import tracing
from offpol_agents.engine.jobs import task_tables
from offpol_agents.engine.jobs.job import Job, default_steps, stack_settings
from offpol_agents.engine.jobs.scoring import score
from offpol_agents.system import progress
from offpol_agents.wrappers import ETD, TD
from offpol_agents.wrappers.loop import follow_behavior
from offpol_agents.wrappers.names import describe
from offpol_gym.rendering.names import printable
from offpol_gym.tasks import build

_DEMO_RUNS, _DEMO_ALPHA = 50, 2.0**-8


def run(args: argparse.Namespace) -> None:
    env = arguments.make_learner(args)
    task = arguments.task_of(env)
    steps = default_steps(task) if args.steps is None else args.steps
    title = describe(env.learner.name, env.learner.params)
    print(f"{title} on {printable(task.name)}: {steps:,} steps, seed {args.seed}", flush=True)
    start, stepper = env.weights, follow_behavior(env, args.seed)
    for _ in progress.each("Learning", range(steps)):
        next(stepper)
    weights, notes = {"at the start": start, "learned": env.weights}, []
    try:
        weights["exact fixed point"] = env.fixed_point()
    except ValueError as reason:
        notes.append(printable(f"Left out: {reason}."))
    weights["best the features allow"] = task.best_weights()
    size = task.value_error(start)
    rows = [(name, number(task.value_error(w), size), number(task.root_mspbe(w), size)) for name, w in weights.items()]
    print_table([("", "value error", "root MSPBE"), *rows])
    for note in notes + ["The learner diverged."] * env.diverged:
        print(note)


def demo(args: argparse.Namespace) -> None:
    """All runs advance together as one NumPy batch, which needs none of the extras."""
    seeds = range(_DEMO_RUNS)
    tasks = [build("Collision", feature_seed=seed) for seed in seeds]
    steps = default_steps(tasks[0])
    print(f"Collision: {len(seeds)} runs of {steps:,} steps, each with its own random features, at alpha = 2^-8.\n")
    problems = [task_tables.prepare(task, tracing.Shortcuts()) for task in tasks]
    rows, finals = [("", "final value error", "at the exact fixed point", "")], []
    for learner in progress.each("Learning", (TD, ETD)):
        method = learner.method
        params = method.parameters({"alpha": _DEMO_ALPHA}, None)
        final = score(Job(method.rule, stack_settings([params]), problems, seeds, steps)).runs[0, 1]
        exact = np.mean([task.value_error(method.fixed_point(task, params)) for task in tasks])
        spread = final.std(ddof=1) / len(final) ** 0.5
        bar = "#" * round(80 * final.mean())
        rows.append((f"{method.name}(0)", f"{final.mean():.3f} ± {spread:.3f}", f"{exact:.3f}", bar))
        finals.append(final)
    print_table(rows)
    print(
        f"\nETD(0) ended below TD(0) in {(finals[1] < finals[0]).sum()} of {len(seeds)} runs. ± is one standard error."
    )
    print("Next, try: offpol watch fourrooms etd --alpha 2^-11")
