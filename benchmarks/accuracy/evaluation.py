"""`evaluate` on control tasks, against rollouts.

To compare with d3rlpy, which needs an environment of its own, pass that environment's python.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.problems.control import env_of, policy, returns
from benchmarks.timing import verdict
from offpol_agents import evaluate, record
from offpol_gym import Prediction

# The behaviour's rule and ε, then the target's.
NEAR = [("balance", 0.7, 0.6), ("balance", 0.3, 0.1), ("angle", 0.3, 0), ("pump", 0.3, 0), ("swing", 0.3, 0.1)]
FAR = [("balance", 1, 0), ("balance", 1, 0.6), ("angle", 1, 0), ("pump", 0.6, 0), ("pump", 1, 0), ("swing", 1, 0)]


def against_rollouts(rule, behavior, target):
    log = record(env_of(rule), 50_000, seed=7, behavior=policy(rule, behavior))
    result = evaluate(log, Prediction("return", policy(rule, target), discount=0.99), horizon=np.inf)
    truth = returns(rule, target, 0.99, [None] * 300).mean()
    error = abs(result.value[0] / truth - 1)
    print(f"  {rule:<8} ε {behavior} -> {target}: true {truth:.1f}, error {error:.1%}, trusted {result.trusted[0]}")
    lstd = result.estimates["lstd"]
    return error <= 0.05, bool(result.trusted[0]), (result.high - result.low)[0] / (lstd.high - lstd.low)[0]


def against_fqe(python):
    log = record(env_of("left"), 50_000, seed=0)
    states = next(record(env_of("left"), 50_000, seed=1).pieces()).obs[::100]
    piece, met = next(log.pieces()), []
    for rule, gamma in (("left", 0.9), ("balance", 0.99), ("angle", 0.99)):
        start = time.perf_counter()
        result = evaluate(log, Prediction(rule, policy(rule, 0), discount=gamma))
        seconds, truth = time.perf_counter() - start, returns(rule, 0, gamma, states)
        error = np.sqrt(np.mean((result.predict(states)[:, 0] - truth) ** 2))
        print(f"  {rule}: {seconds:.1f} s, RMS error {error:.3f}, trusted {result.trusted[0]}", flush=True)
        if python:
            with tempfile.TemporaryDirectory() as folder:
                columns = {
                    name: getattr(piece, name) for name in ("obs", "actions", "rewards", "terminated", "truncated")
                }
                np.savez(Path(folder, "log.npz"), states=states, **columns)
                command = [python, "-m", "benchmarks.accuracy.fqe", folder, rule, str(gamma)]
                subprocess.run(command, check=True, capture_output=True)
                peer = json.loads(Path(folder, "fqe.json").read_text())
            peer_error = np.sqrt(np.mean((peer["values"] - truth) ** 2))
            met.append(verdict(f"    time / FQE's {peer['seconds']:.0f} s", seconds / peer["seconds"], at_most=0.1))
            met.append(verdict(f"    error / FQE's {peer_error:.3f}", error / peer_error, at_most=1))
    return met


if __name__ == "__main__":
    near, far = (np.array([against_rollouts(*case) for case in cases]) for cases in (NEAR, FAR))
    met = [
        verdict("near the target, the share within 5% and trusted", np.mean(np.all(near[:, :2], 1)), at_least=1),
        verdict("there, the largest width over LSTD's", near[:, 2].max(), at_most=1.25),
        verdict(
            "elsewhere, the share right or flagged",
            np.mean([right or not trusted for right, trusted, _ in far]),
            at_least=1,
        ),
        *against_fqe(sys.argv[1] if sys.argv[1:] else None),
    ]
    sys.exit(not all(met))
