"""`evaluate` against obp's estimators on contextual bandits, and SCOPE-RL's on sequential logs.

Those libraries need an environment of their own. Give its python, and then the number of logs for each setting.
"""

import json
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.problems.held_out_tasks import HELD_OUT
from benchmarks.problems.public_tasks import SUFFICIENT
from benchmarks.timing import verdict
from offpol_agents import evaluate

# The peers need probabilities, and in sequential logs their model is a table.
LEFT_OUT = ("readings", "no probabilities", "MNIST")
SETTINGS = {name: make for name, make in (SUFFICIENT | HELD_OUT).items() if not any(word in name for word in LEFT_OUT)}
COLUMNS = ("obs", "actions", "rewards", "next_obs", "terminated", "truncated", "first", "behavior_probs")


def errors(make_case, python, runs):
    """The RMS error of "auto", and of each of the peer's estimators."""
    ours = []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(runs):
            log, prediction, truth, options = make_case(seed)
            ours.append(evaluate(log, prediction, **options or {}).value[0])
            piece = next(log.pieces(len(log)))
            policy = np.array([prediction.policy(obs) for obs in piece.obs])
            np.savez(Path(folder, f"{seed}.npz"), policy=policy, **{name: getattr(piece, name) for name in COLUMNS})
        command = [python, "-m", "benchmarks.accuracy.peer_estimators", folder, str(runs)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            sys.exit(done.stderr)
        theirs = json.loads(Path(folder, "values.json").read_text())
    values = {"auto": ours} | {name: [each[name] for each in theirs] for name in theirs[0]}
    return {name: np.sqrt(np.mean((np.array(each) - truth) ** 2)) for name, each in values.items()}


if __name__ == "__main__":
    python, runs = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 40
    ratios = defaultdict(list)
    for name, make_case in SETTINGS.items():
        found = errors(make_case, python, runs)
        ours = found.pop("auto")
        best = min(found, key=found.get)
        print(f"  {name:<46} RMSE {ours:.3g}; the best peer's is {found[best]:.3g} ({best})", flush=True)
        for estimator, error in found.items():
            ratios[estimator].append(ours / error)
    print("The RMSE of auto over each estimator's, in geometric mean:")
    met = [verdict(f"  {name}", np.exp(np.mean(np.log(each))), at_most=1) for name, each in ratios.items()]
    sys.exit(not all(met))
