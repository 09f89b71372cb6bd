"""The table of docs/choosing.md: every learner that runs online on all of the paper's tasks, against the best."""

import math

import gymnasium as gym
import numpy as np
import pandas as pd

from benchmarks.timing import best_seconds
from offpol_agents import Learner, study
from offpol_agents.wrappers import LEARNERS

TASKS = ("Collision", "FourRooms", "HighVarianceFourRooms")
COMPARED = [learner for learner in LEARNERS if learner.method.fixed.get("weighting") != "alternative-life"]
ETAS = [1 / 64, 1 / 8, 1, 8, 64]
FEATURES, TIMED_STEPS = 256, 10


def sweep(task):
    table = study.sweep(task, COMPARED, eta=ETAS, progress=False)
    return table.assign(trace=table["lam"].fillna(table["zeta"]))


def best_of_each(table, score):
    return table.groupby("learner")[score].min()


def over_the_best(tables, score, among="trace >= 0"):
    """The geometric mean, over tasks, of each learner's best score over the best of any learner at any λ."""
    ratios = [best_of_each(table.query(among), score) / table[score].min() for table in tables]
    return math.prod(ratios) ** (1 / len(ratios))


def working_step_sizes(table):
    """How many values of α come within twice the best area, with η left at its default."""
    untuned = table[table["alpha"].notna() & (table["eta"].fillna(1) == 1)]
    areas = untuned.groupby(["learner", "alpha"])["auc"].min()
    return (areas <= 2 * table["auc"].min()).groupby("learner").sum()


def on_baird(table):
    task = gym.make("OffPolicy/Baird-v0").unwrapped.task
    start = task.value_error(task.initial_weights)
    return best_of_each(table, "final").map(lambda error: f"{error:.1f}" if error < 0.9 * start else "fails")


def stepper(learner_class):
    values = {"alpha": 2**-16, "lam": 0.9, "zeta": 0.9, "beta": 0.5, "psi_0": 2, "psi_max": 2}
    learner = Learner(learner_class, **{k: v for k, v in values.items() if k in learner_class.method.defaults})
    states = np.random.default_rng(0).random((TIMED_STEPS, FEATURES))

    def learn():
        for obs, next_obs in zip(states, np.roll(states, -1, axis=0), strict=True):
            learner.update(obs, next_obs, cumulants=1.0, discounts=0.9, target_probs=0.5, behavior_prob=0.5)

    return learn


def written(column, digits):
    return column.dropna().map(f"{{:.{digits}f}}".format)


# Rounds are short, so that some escape the machine's other work, and many, so that each step gets compiled.
seconds = pd.Series(best_seconds({learner.__name__: stepper(learner) for learner in COMPARED}, rounds=1000))
tables, baird = [sweep(task) for task in TASKS], sweep("Baird")
columns = {
    "Area": written(over_the_best(tables, "auc"), 2),
    "Area, high variance": written(over_the_best(tables[-1:], "auc"), 2),
    "Final": written(over_the_best(tables, "final"), 2),
    "Final, λ = 0": written(over_the_best(tables, "final", among="trace == 0"), 2),
    "Step sizes": written(sum(map(working_step_sizes, tables)) / len(tables), 1),
    "Baird, λ = 0": on_baird(baird.query("trace == 0")),
    "Baird, λ = 0.9": on_baird(baird.query("trace > 0")),
    "Cost": written(seconds / seconds["TD"], 1),
}
print("| Learner |", " | ".join(columns), "|")
print("| --- " * (1 + len(columns)) + "|")
for name in seconds.index:
    print(f"| `{name}` |", " | ".join(column.get(name, "") for column in columns.values()), "|")
print(f"\nA step of TD takes {1e6 * seconds['TD'] / TIMED_STEPS:.0f} µs.")
betas = [table.query("learner == 'ETDBeta' and trace == 0").groupby("beta")["auc"].min().idxmin() for table in tables]
print(
    "At λ = 0, ETDBeta's best β is", ", ".join(f"{beta:g} on {task}" for task, beta in zip(TASKS, betas, strict=True))
)
