"""`offpol list` and `offpol analyze`."""

import argparse

from offpol_agents.cli import arguments
from offpol_agents.cli.output import number, print_table
from offpol_agents.wrappers import LEARNERS
from offpol_agents.wrappers.log_learners import FROM_LOG
from offpol_agents.wrappers.names import short_name
from offpol_gym import ALL_ENV_IDS, TabularTask, checks, wrapper_utils
from offpol_gym.pole_env import LinearQuadraticEnv
from offpol_gym.rendering.names import printable
from offpol_gym.tabular import exact
from offpol_gym.tasks import BUILDERS, Task


def _summary(documented: object) -> str:
    return (documented.__doc__ or "").partition("\n")[0]


def list_all(args: argparse.Namespace) -> None:
    print("Environments")
    described = zip(ALL_ENV_IDS, [*BUILDERS.values(), LinearQuadraticEnv], strict=True)
    print_table((short_name(id_), id_, _summary(task)) for id_, task in described)
    print("\nLearners")
    print_table((learner.__name__, _summary(learner)) for learner in LEARNERS)
    print("\nLearners for a log, in Python")
    print_table((learner.__name__, _summary(learner)) for learner in FROM_LOG)
    print("\nNames work in any letter case. Try: offpol run collision etd --alpha 2^-8")


def _fixed_point_error(task: Task, lam: float, weighting: str, typical: float) -> str:
    try:
        return number(task.value_error(task.fixed_point(lam, weighting)), typical)
    except ValueError:
        return "no fixed point"


def _sizes(task: Task) -> list[tuple[str, str]]:
    learned = ("predictions, features", f"{task.num_predictions}, {task.features.shape[1]}")
    if not isinstance(task, TabularTask):
        return [("states, actions", "continuous"), learned, ("mean of ρ²", f"{task.mean_square_ratio:.3g}")]
    return [
        ("states, actions", f"{task.num_states}, {task.num_actions}"),
        learned,
        ("largest ρ", f"{task.rho.max():g}"),
    ]


def analyze(args: argparse.Namespace) -> None:
    env = arguments.make_env(args)
    if wrapper_utils.time_limit(env):
        raise ValueError("exact solutions are those of the task without a time limit; leave out max_episode_steps")
    task = arguments.task_of(env)
    lams = [checks.number("lam", lam, 0, 1) for lam in arguments.values(args.lam or ["0", "0.9"])]
    start = task.value_error(task.initial_weights)
    best = number(task.value_error(task.best_weights()), start)
    print(f"{printable(task.name)} ({'episodic' if task.episodic else 'continuing'})")
    print_table(
        [
            *_sizes(task),
            ("value error at the start", number(start, start)),
            ("best that the features allow", best),
        ]
    )
    rows = [("weighting", "λ", "expected TD update", "least Re(eigenvalue)", "fixed point's error", "best")]
    notes: dict[str, None] = {}
    for weighting in exact.WEIGHTINGS:
        for lam in lams:
            try:
                least = min((z.real for values in task.eigenvalues(lam, weighting) for z in values), default=0.0)
            except ValueError as reason:
                notes[printable(f"Left out: {reason}.")] = None
            else:
                stable = "stable" if task.is_stable(lam, weighting) else "unstable"
                error = _fixed_point_error(task, lam, weighting, start)
                rows.append((weighting, f"{lam:g}", stable, f"{least:.3g}", error, best))
    print()
    print_table(rows)
    print("\nThe expected update b − Aw is stable if every eigenvalue of A has a positive real part.", *notes, sep="\n")
