"""What a random forest as the target policy costs `evaluate` on 20,000 rows, against a constant policy."""

import sys

import numpy as np
from sklearn.ensemble import RandomForestClassifier

from benchmarks.timing import best_seconds, verdict
from offpol_agents import Log, evaluate
from offpol_gym import Prediction

ROWS = 20_000

rng = np.random.default_rng(0)
obs = rng.normal(size=(ROWS + 1, 8))
best = 1 * (obs[:-1, 0] + rng.normal(size=ROWS) > 0)
actions = rng.integers(2, size=ROWS)
forest = RandomForestClassifier(random_state=0).fit(obs[:2000], best[:2000])

met = []
for length in (1, 10):
    ends = np.arange(1, ROWS + 1) % length == 0
    log = Log(obs[:-1], actions, 1.0 * (actions == best), obs[1:], ends, np.zeros(ROWS, bool), np.full(ROWS, 0.5))
    contenders = {
        name: lambda log=log, policy=policy: evaluate(log, Prediction("new", policy))
        for name, policy in {"constant": [0.3, 0.7], "forest": forest}.items()
    }
    seconds = best_seconds(contenders, rounds=3)
    print(f"episodes of {length}: {seconds['constant']:.2f} s for a constant, {seconds['forest']:.2f} s for the forest")
    met.append(verdict("the forest's time over the constant's", seconds["forest"] / seconds["constant"], at_most=5))
sys.exit(not all(met))
