"""Wide sparse features and many predictions. The first target needs `pip install --only-binary :all: swifttd`."""

import functools
import importlib.util
import itertools
import resource
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np

import offpol_agents
from benchmarks.timing import best_seconds, verdict
from offpol_agents import GTD, Learner, SparseVector
from offpol_gym import PredictionSet, PredictionWrapper

ACTIVE, CHANGING, HORDE = 32, 3, 1000
GIVEN = {"alpha": 0.1 / ACTIVE, "lam": 0.9, "eta": 0.1}


def drifting_indices(size, steps=20_000):
    """Each feature has a band of its own, as tiles do, and a tenth of them change on each step."""
    rng, band = np.random.default_rng(0), size // ACTIVE
    offsets, rows = rng.integers(band, size=ACTIVE), []
    for _ in range(steps):
        offsets[rng.choice(ACTIVE, CHANGING, replace=False)] = rng.integers(band, size=CHANGING)
        rows.append(offsets + band * np.arange(ACTIVE))
    return rows


@functools.cache
def drifting_vectors(size):
    return [SparseVector(row, size) for row in drifting_indices(size)]


def updater(size, count, steps, learner_class=GTD):
    """On-policy, so that no trace is ever cut."""
    given = {name: value for name, value in GIVEN.items() if name in learner_class.method.defaults}
    learner, rows = Learner(learner_class, **given), itertools.cycle(drifting_vectors(size))
    cumulants = np.random.default_rng(0).normal(size=count) if count > 1 else 1.0

    def play():
        x = next(rows)
        for _ in range(steps):
            x_next = next(rows)
            learner.update(x, x_next, cumulants=cumulants, discounts=0.9, target_probs=0.5, behavior_prob=0.5)
            x = x_next

    return play


def swift_updater(size, steps):
    import swifttd

    # It drops a trace where we do, at 1e-8.
    options = {"epsilon": 1e-8, "eta": 0.1, "decay": 0.999, "meta_step_size": 1e-3, "eta_min": 1e-10}
    learner = swifttd.SwiftTDBinaryFeatures(size, lambda_=0.9, alpha=1e-2, gamma=0.9, **options)
    rows = itertools.cycle([row.tolist() for row in drifting_indices(size)])

    def play():
        for _ in range(steps):
            learner.step(next(rows), 1.0)

    return play


def horde_stepper(size, steps):
    rng, rows = np.random.default_rng(0), itertools.cycle(drifting_indices(size))
    gains = rng.normal(size=(HORDE, 2))
    horde = PredictionSet(HORDE, [1 / 3] * 3, cumulant=lambda step: gains @ step.next_obs)
    env = PredictionWrapper(gym.make("MountainCar-v0", max_episode_steps=-1), [horde])
    env = GTD(env, **GIVEN, features=lambda obs: SparseVector(next(rows), size))
    env.reset(seed=0)

    def play():
        for action in rng.integers(3, size=steps).tolist():
            if env.step(action)[2]:
                env.reset()

    return play


def growth(how):
    """The time for a hundred times the features, for each online learner."""
    ratios = {}
    for learner in offpol_agents.wrappers.LEARNERS:
        if not learner.method.least_squares:
            GIVEN.update(beta=0.5, zeta=0.45, psi_0=2.0)
            seconds = best_seconds({size: updater(size, 1, 1000, learner) for size in (10**4, 10**6)}, 5)
            ratios[learner.__name__] = seconds[10**6] / seconds[10**4]
    worst = max(ratios, key=ratios.get)
    return verdict(f"10⁶ features / 10⁴, {how}, at worst ({worst})", ratios[worst], at_most=3)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def horde_memory():
    before = peak_megabytes()
    updater(10**4, HORDE, 5000)()
    return verdict("MB that the Horde takes, above the imports", peak_megabytes() - before, at_most=300)


def without_numba():
    sys.modules["numba"] = None
    warnings.simplefilter("ignore", offpol_agents.SpeedWarning)
    return growth("without Numba")


def main():
    met = [
        subprocess.run([sys.executable, "-m", __spec__.name, name]).returncode == 0
        for name in ("horde_memory", "without_numba")
    ]
    if importlib.util.find_spec("swifttd"):
        seconds = best_seconds({"ours": updater(10**6, 1, 2000), "swifttd": swift_updater(10**6, 2000)}, 15)
        print(", ".join(f"{name} {1e6 * value / 2000:.0f} µs" for name, value in seconds.items()))
        met.append(verdict("GTD(0.9) at 10⁶ features / swifttd", seconds["ours"] / seconds["swifttd"], at_most=1))
    else:
        print("swifttd is not installed, so its target is left out")
    a, b = np.ones((2, HORDE, 10**4))
    contenders = {"add": lambda: a + b, "update": updater(10**4, HORDE, 200), "wrapper": horde_stepper(10**4, 200)}
    add, update, wrapper = np.divide(list(best_seconds(contenders, 10).values()), [1, 200, 200])
    print(f"add {1e3 * add:.1f} ms, Horde update {1e3 * update:.2f} ms, through the wrappers {1e3 * wrapper:.2f} ms")
    met.append(verdict("Horde update / NumPy add", update / add, at_most=0.25))
    met.append(verdict("Horde through PredictionWrapper / update", wrapper / update, at_most=2))
    return all([*met, growth("with Numba")])


if __name__ == "__main__":
    sys.exit(not globals()[sys.argv[1] if sys.argv[1:] else "main"]())
