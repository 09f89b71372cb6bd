"""Timing shared by the benchmarks. Each compares contenders within one run."""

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


def verdict(label, value, *, at_most=None, at_least=None):
    """Print a figure beside its target, and return whether it meets it."""
    met = value <= at_most if at_least is None else value >= at_least
    target = f"at most {at_most:,}" if at_least is None else f"at least {at_least:,}"
    print(f"{label}: {value:,.2f} ({target}: {'met' if met else 'MISSED'})")
    return met
