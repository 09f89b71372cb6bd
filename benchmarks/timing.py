"""Timing shared by the benchmarks. Each compares contenders within one run."""

import statistics
import time


def best_seconds(contenders, rounds=7):
    """The fastest time of each function. They take turns, so that a busy spell hits them all."""
    best = dict.fromkeys(contenders, float("inf"))
    for _ in range(rounds):
        for name, function in contenders.items():
            start = time.perf_counter()
            function()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def median_ratio(function, baseline, rounds):
    """For a small difference between long calls: each call is compared with the baseline on either side of it."""
    times = [best_seconds({0: each}, 1)[0] for each in [baseline, *[function, baseline] * rounds]]
    return statistics.median(2 * times[i] / (times[i - 1] + times[i + 1]) for i in range(1, len(times), 2))


def verdict(label, value, *, at_most=None, at_least=None):
    """Print a figure beside its target, and return whether it meets it."""
    met = value <= at_most if at_least is None else value >= at_least
    target = f"at most {at_most:,}" if at_least is None else f"at least {at_least:,}"
    print(f"{label}: {value:,.2f} ({target}: {'met' if met else 'MISSED'})")
    return met
