"""How often `evaluate` is trusted, and how often it is right, on tabular tasks whose values are known exactly."""

import sys
from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from benchmarks.problems.auto_tasks import BIG_LAKE, CLIFF, LAKE, TAXI, built_in, random_mdp, toy_text, walk
from benchmarks.timing import verdict
from offpol_agents import Log, evaluate
from offpol_gym import Prediction


class Setting(NamedTuple):
    build: object
    steps: int
    limit: int = 100  # on an episode's length, or 0 for none


PLENTY = {
    "lake": Setting(lambda: toy_text(LAKE, 0.4, 0.9, guide=0.2), 100_000),
    "lake, long horizon": Setting(lambda: toy_text(LAKE, 0.8, 0.99, guide=0.6), 50_000),
    "cliff": Setting(lambda: toy_text(CLIFF, 0.9, 0.99, guide=0.5), 100_000),
    "taxi": Setting(lambda: toy_text(TAXI, 0.9, 0.95, guide=0.5), 200_000, 200),
    "boyan": Setting(lambda: built_in("Boyan"), 5_000),
    "walk": Setting(lambda: walk(9, 0.7, 1.0), 10_000),
    "collision": Setting(lambda: built_in("Collision"), 5_000),
    "endless mdp": Setting(lambda: random_mdp(1, 12, 0.9, greed=1.0), 20_000, 0),
    "mdp, discount 0.99": Setting(lambda: random_mdp(2, 30, 0.99, reward_mean=1.0), 20_000),
}
SCARCE = {
    **{f"lake, {n:,} steps": Setting(lambda: toy_text(LAKE, 0.8, 0.99), n) for n in (300, 2_000, 10_000, 40_000)},
    **{f"lake, guided, {n:,}": Setting(lambda: toy_text(LAKE, 0.4, 0.9, guide=0.2), n) for n in (1_000, 4_000)},
    "big lake": Setting(lambda: toy_text(BIG_LAKE, 0.9, 0.99), 30_000, 200),
    "big lake, on-policy": Setting(lambda: toy_text(BIG_LAKE, 0.2, 0.95, guide=0.2), 10_000, 200),
    **{f"cliff, {n:,} steps": Setting(lambda: toy_text(CLIFF, 0.9, 0.99), n) for n in (3_000, 30_000)},
    **{f"taxi, {n:,} steps": Setting(lambda: toy_text(TAXI, 0.9, 0.95), n, 200) for n in (20_000, 100_000)},
    "taxi, guided": Setting(lambda: toy_text(TAXI, 1.0, 0.95, guide=0.5), 10_000, 200),
    "the log lacks an action": Setting(lambda: toy_text(LAKE, 0.8, 0.9, guide=0.999), 10_000),
    "walk, 300 steps": Setting(lambda: walk(9, 0.7, 1.0), 300),
    "long walk": Setting(lambda: walk(41, 0.7, 0.99), 3_000, 0),
    "boyan, 150 steps": Setting(lambda: built_in("Boyan"), 150),
    **{f"mdp, {n:,} steps": Setting(lambda: random_mdp(3, 40, 0.95, greed=0.8), n, 0) for n in (400, 1_500)},
}

# The share of the first 40 logs that commit 76177fc trusted, where it trusted any. It had LSTD alone.
RELEASED_TRUSTED = dict.fromkeys(PLENTY, 1.0) | {
    "lake, 10,000 steps": 0.15,
    "lake, 40,000 steps": 1.0,
    "lake, guided, 4,000": 0.375,
    "cliff, 30,000 steps": 0.45,
    "taxi, 100,000 steps": 0.925,
    "taxi, guided": 0.675,
    "walk, 300 steps": 0.925,
    "long walk": 0.85,
    "boyan, 150 steps": 1.0,
    "mdp, 1,500 steps": 0.975,
}


def simulate(task, steps, limit, seed):
    """Columns of a log of the task's behaviour, whose observations are the states' numbers."""
    draws = iter(np.random.default_rng(seed).random(3 * steps + 1).tolist())
    start, behavior, outcomes = (p.cumsum(-1).tolist() for p in (task.start, task.behavior, task.outcome_probs))
    following, rows, state, age = task.next_states.tolist(), [], None, 0

    def draw(sums):
        return bisect_right(sums, next(draws) * sums[-1])

    for _ in range(steps):
        state, age = (draw(start), 1) if state is None else (state, age + 1)
        action = draw(behavior[state])
        outcome = draw(outcomes[state][action])
        rows.append((state, action, outcome, age == limit))
        state = following[state][action][outcome]
        state = None if state == task.num_states or age == limit else state
    s, a, o, cut = np.array(rows).T
    reached = task.next_states[s, a, o]
    ended = reached == task.num_states
    return s, a, task.cumulants[0, s, a, o], reached, ended, (cut > 0) & ~ended, task.behavior[s, a]


class Tally(NamedTuple):
    trusted: float
    covered: float
    trusted_and_wrong: float
    width: float  # the mean half-width over 1.96 standard deviations of the estimates, or NaN if they don't vary
    widening: float  # the mean width over LSTD's, in the logs where that is trusted, or NaN if there are none


def tally(setting, runs, probabilities):
    task, results = setting.build(), []
    question = Prediction("return", task.targets[0].__getitem__, discount=task.discounts.max())
    for seed in range(runs):
        columns = simulate(task, setting.steps, setting.limit, seed)
        result = evaluate(Log(*columns[: 6 + probabilities]), question, horizon=np.inf)
        # An endless log has one first state, and that is the state asked about.
        truth = (
            task.true_values[0] @ task.start if task.episodic or setting.limit else task.true_values[0, columns[0][0]]
        )
        lstd = result.estimates["lstd"]
        is_covered = result.low[0] <= truth <= result.high[0]
        widths = result.high[0] - result.low[0], lstd.high[0] - lstd.low[0]
        results.append((result.value[0] - truth, is_covered, result.trusted[0], *widths, lstd.trusted[0]))
    errors, covered, trusted, widths, lstd_widths, lstd_trusted = np.array(results).T
    width = widths.mean() / (2 * 1.96 * errors.std()) if errors.std() > 1e-5 * abs(truth) else np.nan
    widening = widths @ lstd_trusted / (lstd_widths @ lstd_trusted) if lstd_trusted.any() else np.nan
    return Tally(trusted.mean(), covered.mean(), np.mean(trusted * (1 - covered)), width, widening)


def show(settings, runs):
    found = []
    for name, setting in settings.items():
        for probabilities in (True, False):
            found.append(tally(setting, runs, probabilities))
            figures = ", ".join(
                f"{field.replace('_', ' ')} {value:.2f}" for field, value in found[-1]._asdict().items()
            )
            print(f"  {name:<25} {'with' if probabilities else 'without':<7} probabilities: {figures}", flush=True)
    return Tally(*np.array(found).T)


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 40
    plenty = show(PLENTY, runs)
    met = [
        verdict("with plenty of data, the least share trusted", plenty.trusted.min(), at_least=0.9),
        verdict("the share covered", plenty.covered.mean(), at_least=0.92),
        verdict("the median width, over the ideal one", np.nanmedian(plenty.width), at_most=1.25),
    ]
    every = Tally(*np.hstack([plenty, show(SCARCE, runs)]))
    released = np.repeat([RELEASED_TRUSTED.get(name, 0) for name in PLENTY | SCARCE], 2)
    met += [
        verdict("the share trusted and wrong", every.trusted_and_wrong.mean(), at_most=0.07),
        verdict("in any one setting", every.trusted_and_wrong.max(), at_most=0.1),
        verdict("the share trusted, less the release's", np.mean(every.trusted - released), at_least=0),
        verdict("in any one setting, the width over LSTD's", np.nanmax(every.widening), at_most=1.25),
    ]
    sys.exit(not all(met))
