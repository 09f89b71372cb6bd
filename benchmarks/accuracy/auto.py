"""AutoTD's area under the error curve, over that of the best tuned setting of any other online learner."""

import sys
import warnings

import numpy as np

from benchmarks.problems.auto_tasks import HELD_OUT, TUNING
from benchmarks.timing import verdict
from offpol_agents import study
from offpol_agents.wrappers import LEARNERS

OTHERS = [learner for learner in LEARNERS if "alpha" in learner.method.defaults]
warnings.simplefilter("ignore", study.NumPyFallbackWarning)


def others_on(episodic):
    return [learner for learner in OTHERS if episodic or learner.__name__ != "AltLifeTD"]


def grid_for(task):
    """The paper's grid, with α moved to the features' scale and half as many values of η."""
    top = 1 - round(np.log2(task.behavior_distribution @ np.square(task.features).sum(1)))
    if task.features.shape[1] > 128:  # too wide to compile; at so few visits to a state, only large steps compete
        return {"learners": ["TD", "ETD", "TreeBackup", "VTrace", "ABTD"], "alpha": 2.0 ** np.arange(top - 7, top)}
    alphas = 2.0 ** np.arange(top - 13, top + 1)
    return {"learners": others_on(task.episodic), "alpha": alphas, "eta": [0.01, 0.16, 2.56, 40.96]}


def ratio(name, env, grid, **size):
    table = study.sweep(env, progress=False, **grid, **size)
    best, ours = table.loc[table["auc"].idxmin()], study.sweep(env, "AutoTD", lam=0.9, progress=False, **size).iloc[0]
    print(f"  {name:<22} {ours['auc'] / best['auc']:.2f}  against {best['learner']}", flush=True)
    return ours["auc"] / best["auc"]


def ratios(cases):
    tasks = {name: case.build() for name, case in cases.items()}
    return [ratio(name, tasks[name], grid_for(tasks[name]), steps=c.steps, runs=c.runs) for name, c in cases.items()]


paper = ("Collision", "FourRooms", "HighVarianceFourRooms")
worst = max(ratio(name, name, {"learners": others_on(name == "Collision")}) for name in paper)
met = [verdict("the paper's three, at worst", worst, at_most=1)]
for label, cases in (("held out", HELD_OUT), ("used for tuning", TUNING)):
    found = ratios(cases)
    met.append(verdict(f"{len(found)} tasks {label}, geometric mean", np.exp(np.log(found).mean()), at_most=1))
    met.append(verdict(f"{len(found)} tasks {label}, at worst", max(found), at_most=1.5))
sys.exit(not all(met))
