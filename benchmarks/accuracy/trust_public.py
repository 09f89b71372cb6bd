"""How often `evaluate` is trusted, and how often it is right, on public data and published tasks.

Give the number of logs for each setting, and then words to run only the settings whose names have one.
"""

import sys
from collections import Counter
from typing import NamedTuple

import numpy as np

from benchmarks.problems.held_out_tasks import HELD_OUT
from benchmarks.problems.public_tasks import STRAINED, SUFFICIENT
from benchmarks.timing import verdict
from offpol_agents import evaluate


class Tally(NamedTuple):
    trusted: float
    trusted_and_wrong: float
    error: float  # the RMS error
    weighted_error: float  # that of weighted importance sampling
    weights_suffice: float  # how often that estimator is trusted
    estimators: Counter


def tally(make_case, runs):
    rows, estimators = [], Counter()
    for seed in range(runs):
        log, prediction, truth, options = make_case(seed)
        result = evaluate(log, prediction, **options or {})
        weighted = result.estimates["wis"]
        is_wrong = not result.low[0] <= truth <= result.high[0]
        rows.append(
            (result.trusted[0], is_wrong, result.value[0] - truth, weighted.value[0] - truth, weighted.trusted[0])
        )
        estimators.update(result.estimator)
    trusted, wrong, errors, weighted_errors, weights_suffice = np.array(rows).T
    return Tally(
        trusted=trusted.mean(),
        trusted_and_wrong=np.mean(trusted * wrong),
        error=np.sqrt(np.mean(errors**2)),
        weighted_error=np.sqrt(np.mean(weighted_errors**2)),
        weights_suffice=weights_suffice.mean(),
        estimators=estimators,
    )


def show(settings, runs, words):
    found = []
    for name, make_case in settings.items():
        if not words or any(word in name for word in words):
            found.append(each := tally(make_case, runs))
            print(
                f"  {name:<50} trusted {each.trusted:.2f}, and wrong {each.trusted_and_wrong:.3f}; "
                f"RMSE {each.error:.3g}; weighted IS: RMSE {each.weighted_error:.3g}, trusted "
                f"{each.weights_suffice:.2f}; {dict(each.estimators)}",
                flush=True,
            )
    return found


def verdicts(sufficient, others):
    """`sufficient` has the tallies of the settings whose weights suffice."""
    wrong = [each.trusted_and_wrong for each in sufficient + others]
    if not wrong:
        return []
    met = [
        verdict("the share trusted and wrong", np.mean(wrong), at_most=0.07),
        verdict("in any one setting", max(wrong), at_most=0.15),
    ]
    if sufficient:
        ratios = [each.error / each.weighted_error for each in sufficient]
        least_trusted = min(each.trusted for each in sufficient)
        met.append(verdict("where the weights suffice, the least share trusted", least_trusted, at_least=0.9))
        met.append(verdict("the largest RMSE, over weighted IS's", max(ratios), at_most=1.2))
        met.append(verdict("the geometric mean of those ratios", np.exp(np.mean(np.log(ratios))), at_most=1))
    return met


if __name__ == "__main__":
    runs, words = int(sys.argv[1]) if sys.argv[1:] else 40, sys.argv[2:]
    met = verdicts(show(SUFFICIENT, runs, words), show(STRAINED, runs, words))
    print("Held out:")
    held_out = show(HELD_OUT, runs, words)
    met += verdicts(
        [each for each in held_out if each.weights_suffice >= 0.9],
        [each for each in held_out if each.weights_suffice < 0.9],
    )
    sys.exit(not all(met))
