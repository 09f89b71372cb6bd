"""`offpol list` and `offpol analyze`."""

import argparse

from offpol_agents.cli import arguments, building
from offpol_agents.cli.output import number, print_table
from offpol_agents.wrappers import LEARNERS
from offpol_agents.wrappers.log_learners import LOG_LEARNERS
from offpol_agents.wrappers.names import short_name
from offpol_gym import ALL_ENV_IDS, TabularTask, checks, wrapper_utils
from offpol_gym.pole_env import LinearQuadraticEnv
from offpol_gym.rendering.escaping import printable
from offpol_gym.tabular import exact
from offpol_gym.tasks import BUILDERS, Task


def list_all(args: argparse.Namespace) -> None:
    """Print the envs and the learners, each with the first line of its docstring."""
    print("Environments")
    builders = zip(ALL_ENV_IDS, [*BUILDERS.values(), LinearQuadraticEnv], strict=True)
    print_table((short_name(env_id), env_id, _first_doc_line(builder)) for env_id, builder in builders)
    print("\nLearners")
    print_table((learner.__name__, _first_doc_line(learner)) for learner in LEARNERS)
    print("\nLearners for a log, in Python")
    print_table((learner.__name__, _first_doc_line(learner)) for learner in LOG_LEARNERS)
    print("\nNames work in any letter case. Try: offpol run collision etd --alpha 2^-8")


def _first_doc_line(documented: object) -> str:
    return (documented.__doc__ or "").partition("\n")[0]


def analyze(args: argparse.Namespace) -> None:
    """Print a task's size, and for each weighting and λ, the stability of TD and the error at its fixed point."""
    env = building.make_env(args)
    if wrapper_utils.time_limit(env):
        raise ValueError("exact solutions are those of the task without a time limit; leave out max_episode_steps")
    task = building.task_of(env)
    lams = [checks.number("lam", lam, 0, 1) for lam in arguments.parse_values(args.lam or ["0", "0.9"])]
    initial_error = task.value_error(task.initial_weights)
    best_error_text = number(task.value_error(task.best_weights()), initial_error)

    print(f"{printable(task.name)} ({'episodic' if task.episodic else 'continuing'})")
    print_table(
        [
            *_size_rows(task),
            ("value error at the start", number(initial_error, initial_error)),
            ("best that the features allow", best_error_text),
        ]
    )

    rows = [("weighting", "λ", "expected TD update", "least Re(eigenvalue)", "fixed point's error", "best")]
    notes = []
    for weighting in exact.WEIGHTINGS:
        for lam in lams:
            try:
                least_real_part = _least_real_part(task, lam, weighting)
            except ValueError as reason:
                notes.append(printable(f"Left out: {reason}."))
                continue
            stability = "stable" if task.is_stable(lam, weighting) else "unstable"
            error_text = _fixed_point_error_text(task, lam, weighting, initial_error)
            rows.append((weighting, f"{lam:g}", stability, f"{least_real_part:.3g}", error_text, best_error_text))
    print()
    print_table(rows)
    print("\nThe expected update b − Aw is stable if every eigenvalue of A has a positive real part.")
    for note in dict.fromkeys(notes):  # without repeats
        print(note)


def _size_rows(task: Task) -> list[tuple[str, str]]:
    weights_row = ("predictions, features", f"{task.num_predictions}, {task.features.shape[1]}")
    if not isinstance(task, TabularTask):
        return [("states, actions", "continuous"), weights_row, ("mean of ρ²", f"{task.mean_square_ratio:.3g}")]
    return [
        ("states, actions", f"{task.num_states}, {task.num_actions}"),
        weights_row,
        ("largest ρ", f"{task.rho.max():g}"),
    ]


def _least_real_part(task: Task, lam: float, weighting: str) -> float:
    """Return the least real part of an eigenvalue of A, over all the task's predictions."""
    per_prediction = task.eigenvalues(lam, weighting)
    return min((eigenvalue.real for eigenvalues in per_prediction for eigenvalue in eigenvalues), default=0.0)


def _fixed_point_error_text(task: Task, lam: float, weighting: str, typical_error: float) -> str:
    try:
        return number(task.value_error(task.fixed_point(lam, weighting)), typical_error)
    except ValueError:
        return "no fixed point"
