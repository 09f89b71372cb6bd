"""How the time and memory of `evaluate` grow with the rows, states, actions and predictions. Linux only.

Give words to run only the comparisons whose names have one.
"""

import re
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import gymnasium as gym
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from sklearn.ensemble import HistGradientBoostingRegressor

from benchmarks.timing import verdict
from offpol_agents import Log, evaluate, read_log, record
from offpol_gym import Prediction, PredictionSet

FILE_ROWS = 100_000


def bandit_columns(rows, actions=10, width=20, seed=0):
    """Each action's click rate is a logistic function of the context."""
    weights = np.random.default_rng(0).normal(size=(actions, width)) / np.sqrt(width)
    rng = np.random.default_rng([1, seed])
    contexts = rng.normal(size=(rows, width))
    taken = rng.integers(actions, size=rows)
    clicks = rng.random(rows) < 1 / (1 + np.exp(-np.vecdot(contexts, weights[taken])))
    return contexts, taken, clicks + 0.0


def bandit(rows, actions=10, width=20):
    contexts, taken, clicks = bandit_columns(rows, actions, width)
    ends = np.ones(rows, bool)
    return Log(contexts, taken, clicks, contexts, ends, ~ends, np.full(rows, 1 / actions))


def tabular(rows, states, actions):
    """Episodes of 20 steps among states that are drawn at random."""
    rng = np.random.default_rng(0)
    seen = rng.integers(states, size=rows + 1)
    ends = np.arange(rows) % 20 == 19
    taken = rng.integers(actions, size=rows)
    return Log(seen[:-1], taken, rng.random(rows), seen[1:], ends, 0 * ends, np.full(rows, 1 / actions))


def pole(rows):
    return record(gym.make("CartPole-v1"), rows)


def leaning(actions):
    return np.linspace(1, 2, actions) / np.linspace(1, 2, actions).sum()


def write_tabular(folder, rows):
    rng = np.random.default_rng(0)
    for first in range(0, rows, 10 * FILE_ROWS):
        step = np.arange(first, first + 10 * FILE_ROWS)
        columns = {"episode": step // 20, "obs": rng.integers(500, size=len(step)), "behavior_prob": 0 * step + 0.5}
        columns |= {"action": rng.integers(2, size=len(step)), "reward": rng.random(len(step))}
        pq.write_table(pa.table(columns | {"terminated": step % 20 == 19}), Path(folder, f"part-{first}.parquet"))


def write_bandit(folder, rows):
    for part in range(rows // FILE_ROWS):
        contexts, taken, clicks = bandit_columns(FILE_ROWS, seed=part)
        columns = {f"obs_{index}": column for index, column in enumerate(contexts.T)}
        columns |= {"action": taken, "reward": clicks, "behavior_prob": 0 * clicks + 0.1, "terminated": taken >= 0}
        pq.write_table(pa.table(columns), Path(folder, f"part-{part}.parquet"))


def measure(make_log, arguments, actions, predictions):
    """The seconds that `evaluate` takes, and the process's peak memory in MB."""
    evaluate(bandit(500), Prediction("warm up", leaning(10)))
    log = make_log(*arguments)
    start = time.perf_counter()
    evaluate(log, PredictionSet(predictions, leaning(actions)))
    seconds = time.perf_counter() - start
    return seconds, int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def in_memory(make_log, *arguments, actions, predictions=1):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure, make_log, arguments, actions, predictions).result()


def in_folder(write, rows, actions):
    with tempfile.TemporaryDirectory() as folder:
        write(folder, rows)
        return in_memory(read_log, folder, actions=actions)


# Each takes the factor by which its size is multiplied: 1 or 10.
GROWTH = {
    "rows, a folder of 500 states": lambda factor: in_folder(write_tabular, factor * 10**6, 2),
    "rows, a folder of 20 numbers": lambda factor: in_folder(write_bandit, factor * 500_000, 10),
    "states": lambda factor: in_memory(tabular, 200_000, 200 * factor, 4, actions=4),
    "actions, 10 states": lambda factor: in_memory(tabular, 100_000, 10, 40 * factor, actions=40 * factor),
    "actions, 5 numbers": lambda factor: in_memory(bandit, 100_000, 40 * factor, 5, actions=40 * factor),
    "predictions, 50 states": lambda factor: in_memory(tabular, 100_000, 50, 20, actions=20, predictions=20 * factor),
    "predictions, CartPole": lambda factor: in_memory(pole, 15_000, actions=2, predictions=20 * factor),
    "predictions, 5 numbers": lambda factor: in_memory(bandit, 5000, 4, 5, actions=4, predictions=20 * factor),
}


def growth(name):
    small_seconds, small_peak = GROWTH[name](1)
    seconds, peak = GROWTH[name](10)
    print(f"Ten times the {name}: {small_seconds:.1f} s to {seconds:.1f} s, and {small_peak:.0f} MB to {peak:.0f} MB")
    met = [verdict("  time", seconds / small_seconds, at_most=15), verdict("  memory in MB", peak, at_most=1000)]
    if "folder" in name:
        met.append(verdict("  memory, over the smaller folder's", peak / small_peak, at_most=1.2))
    return all(met)


def against_one_fit():
    contexts, taken, clicks = bandit_columns(10**6)
    start = time.perf_counter()
    HistGradientBoostingRegressor().fit(np.column_stack([contexts, taken]), clicks)
    fit_seconds = time.perf_counter() - start
    seconds, _ = in_memory(bandit, 10**6, actions=10)
    print(f"A million one-step rows: {seconds:.1f} s, and one default fit of boosted trees {fit_seconds:.1f} s")
    return verdict("  time, over that fit's", seconds / fit_seconds, at_most=5)


if __name__ == "__main__":
    words = sys.argv[1:]
    met = [growth(name) for name in GROWTH if not words or any(word in name for word in words)]
    if not words or "million" in words:
        met.append(against_one_fit())
    sys.exit(not all(met))
