"""How often `evaluate` is trusted, and how often it is right, where actions are arrays.

Give the number of logs for each setting, and then words to run only the settings whose names have one.
"""

import sys
from typing import NamedTuple

import numpy as np

from benchmarks.problems.action_tasks import (
    Flat,
    Levels,
    Mixture,
    Normal,
    braking,
    damping,
    leaning,
    linear_quadratic,
    one_step,
    pendulum,
    switchboard,
)
from benchmarks.timing import verdict
from offpol_agents import evaluate


class Setting(NamedTuple):
    task: object
    behavior: object
    target: object
    steps: int = 5000
    features: object = None
    at: object = None  # chosen states leave the interval none of the first states' noise to hide a bias in

    def truth(self):
        return self.task.value(self.target) if self.at is None else self.task.value(self.target, self.at).mean()

    def evaluated(self, seed):
        """Every other log has probabilities."""
        log = self.task.log(self.behavior, self.steps, seed, seed % 2)
        return evaluate(log, self.task.prediction(self.target), self.features, self.at, horizon=np.inf)


def bowl(s, a):
    return -((a - 0.2) ** 2)


def cliff(s, a):
    return 2.0 * (a > 0.5)


def ripple(s, a):
    return np.sin(9 * a + s)


def spike(s, a):
    return 3 * np.exp(-(((a - 0.3) / 0.05) ** 2))


def saturation(s, a):
    return a - 2.0 * (abs(a) >= 1)


def tracking(s, a):
    return -4 * abs(a - 0.5 * s)


def following(gain, std):
    return Normal(lambda states: gain * states, std)


def quadratics(obs):
    return np.array([1, *obs, obs[0] ** 2, obs[0] * obs[1], obs[1] ** 2])


WIDE = Normal(0.0, 0.7)
RING = np.array([[1, 0], [0, 1], [-1, 0], [0, -1], [0.7, 0.7], [-0.7, -0.7]])
COVERED = {
    "one step, bowl": Setting(one_step(bowl), WIDE, Normal(0.4, 0.3)),
    "one step, cliff": Setting(one_step(cliff), WIDE, Normal(0.4, 0.3)),
    "one step, spike": Setting(one_step(spike), Flat(1), Normal(0.3, 0.1)),
    "one step, ripple, 5 states": Setting(one_step(ripple, 5), WIDE, Normal(0.2, 0.15)),
    "one step, paid on the bounds": Setting(one_step(saturation), WIDE, Normal(0.7, 0.5)),
    "one step, bounds never reached": Setting(one_step(ripple), Flat(1), Normal(0.7, 0.4)),
    "one step, 100,000 of them": Setting(one_step(cliff, noise=0), WIDE, Normal(0.4, 0.3), 100_000),
    "one step, rounded actions": Setting(one_step(ripple), Levels(201), Normal(0.2, 0.2)),
    "one step, tracking": Setting(one_step(tracking, 0), following(-0.2, 0.6), following(0.5, 0.2)),
    "one step, 3 numbers": Setting(one_step(cliff, size=3), WIDE, Normal(0.2, 0.4), 10_000),
    "linear": Setting(linear_quadratic(), damping(0.3, 1), damping(0.8, 0.4), 10_000),
    "linear, own features": Setting(linear_quadratic(), damping(0.3, 1), damping(0.8, 0.4), 10_000, quadratics),
    "linear, chosen states": Setting(linear_quadratic(), damping(0.3, 1), damping(0.8, 0.4), 10_000, at=RING),
    "linear, 2 numbers": Setting(linear_quadratic(2), damping(0.4, 0.8, 2), damping(0.7, 0.5, 2), 10_000, at=RING),
    "pendulum, braking": Setting(pendulum(), Normal(0.0, 1.5), braking(0.2, 0.7), 10_000),
    "pendulum, uniform log": Setting(pendulum(), Flat(2), Normal(0.5, 0.8), 10_000),
    "4 switches": Setting(switchboard(4), leaning(0, 4), leaning(0.3, 4)),
    "8 switches": Setting(switchboard(8), leaning(0, 8), leaning(0.25, 8), 10_000),
}
STRAINED = {
    "one step, 300 of them": Setting(one_step(cliff), WIDE, Normal(0.4, 0.3), 300),
    "one step, a cliff beyond the log": Setting(one_step(cliff), Flat(0.5), Normal(0.1, 0.25)),
    "one step, a cliff just beyond": Setting(one_step(cliff), Flat(0.5), Normal(0.0, 0.2)),
    "one step, a wider target": Setting(one_step(cliff), Normal(0.0, 0.15), Normal(0.0, 0.3)),
    "one step, a narrow target": Setting(one_step(spike), WIDE, Normal(0.3, 0.005)),
    "one step, a nearly fixed behavior": Setting(one_step(tracking, 0), following(-0.5, 0.02), following(0.5, 0.2)),
    **{f"one step, {n} levels": Setting(one_step(spike), Levels(n), Normal(0.2, 0.3)) for n in (3, 9)},
    "one step, 8 numbers": Setting(one_step(cliff, size=8), WIDE, Normal(0.3, 0.4)),
    "linear, 1,000 steps": Setting(linear_quadratic(), damping(0.3, 1), damping(0.8, 0.4), 1000),
    "linear, a narrow behavior": Setting(linear_quadratic(), damping(0.3, 0.2), damping(0.8, 0.4)),
    "linear, a target that drifts": Setting(linear_quadratic(), damping(1, 1), damping(-0.2, 0.5)),
    "linear, poor features": Setting(linear_quadratic(), damping(0.3, 1), damping(0.8, 0.4), 5000, np.abs),
    "linear, 6 numbers": Setting(linear_quadratic(6), damping(0.4, 0.8, 6), damping(0.7, 0.5, 6), at=RING),
    "pendulum, pumping": Setting(pendulum(0.95), Flat(2), braking(-1, 0.3), 10_000),
    "pendulum, hard braking": Setting(pendulum(0.95), Normal(0.0, 1.5), braking(1, 0.3), 10_000),
    "14 switches": Setting(switchboard(14), leaning(0, 14), leaning(0.4, 14)),
}

# These were written after the method and its limits were fixed.
TWO_MODES = Mixture([following(0.6, 0.15), following(-0.6, 0.15), Flat(1)])
FRESH = {
    "fresh: two modes": Setting(one_step(ripple, 0), TWO_MODES, following(0.4, 0.2)),
    "fresh: a moving window": Setting(one_step(cliff, 0), Flat(0.4, 0.5), following(0.5, 0.1)),
    "fresh: outside a moving window": Setting(one_step(tracking, 0), Flat(0.3, 0.5), following(0.1, 0.1)),
    "fresh: 50 states": Setting(one_step(ripple, 50), WIDE, Normal(-0.3, 0.3)),
    "fresh: 5 numbers": Setting(one_step(saturation, size=5), WIDE, Normal(0.2, 0.6)),
    "fresh: linear, discount 0.98": Setting(
        linear_quadratic(discount=0.98), damping(0.5, 0.8), damping(1, 0.3), 10_000, at=RING
    ),
    "fresh: linear, 4 numbers": Setting(linear_quadratic(4), damping(0.6, 0.7, 4), damping(0.3, 0.6, 4)),
    "fresh: pendulum, a mixed log": Setting(
        pendulum(0.95), Mixture([Flat(2), braking(0.5, 0.5), braking(-0.5, 0.5)]), braking(-0.2, 0.5), 10_000
    ),
    "fresh: 10 switches": Setting(switchboard(10, 0.95), leaning(0.2, 10), leaning(0.3, 10)),
}


class Tally(NamedTuple):
    trusted: float
    covered: float
    trusted_and_wrong: float
    error: float  # the RMS error
    width: float  # the median half-width, over 1.96 RMS errors


def tally(setting, runs, first_seed=0):
    truth, results = setting.truth(), []
    for seed in range(first_seed, first_seed + runs):
        found = setting.evaluated(seed)
        results.append((found.value[0], found.low[0], found.high[0], found.trusted[0]))
    values, lows, highs, trusted = np.array(results).T
    covered, error = (lows <= truth) & (truth <= highs), np.sqrt(np.mean((values - truth) ** 2))
    width = np.median(highs - lows) / (2 * 1.96 * error)
    return Tally(trusted.mean(), covered.mean(), np.mean(trusted * ~covered), error, width)


def show(settings, runs, words):
    found = []
    for name, setting in settings.items():
        if not words or any(word in name for word in words):
            found.append(tally(setting, runs))
            figures = (f"{field.replace('_', ' ')} {value:.2f}" for field, value in found[-1]._asdict().items())
            print(f"  {name:<36} {', '.join(figures)}", flush=True)
    return found


if __name__ == "__main__":
    runs, words = int(sys.argv[1]) if sys.argv[1:] else 40, sys.argv[2:]
    covered, strained = show(COVERED, runs, words), show(STRAINED, runs, words)
    wrong = [each.trusted_and_wrong for each in covered + strained + show(FRESH, runs, words)]
    met = [
        verdict("the share trusted and wrong", np.mean(wrong), at_most=0.07),
        verdict("in any one setting", max(wrong), at_most=0.15),
    ]
    if covered:
        means = Tally(*np.mean(covered, 0))
        met.append(verdict("where the log covers the target, the share trusted", means.trusted, at_least=0.8))
        met.append(verdict("the share covered", means.covered, at_least=0.92))
    sys.exit(not all(met))
