"""One core of the sweep engine against the wrappers, for GTD with the error measured at every step."""

import functools
import sys

import gymnasium as gym

import offpol_agents
from benchmarks.timing import best_seconds, verdict
from offpol_agents.study import sweep

LOOP_STEPS, RUNS = 5_000, 10
# None of these diverges, so the engine saves nothing by stopping early. There are 304, as in the paper.
GRID = {"alpha": [2 ** (-18 + k / 2) for k in range(19)], "lam": [0, 0.9], "eta": [0.01 * 2**k for k in range(8)]}


def plain_loop(env_id):
    env = offpol_agents.GTD(gym.make(env_id), alpha=2**-10, lam=0.9)
    _, info = env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(LOOP_STEPS):
        env.value_error()
        _, _, terminated, _, info = env.step(env.action_space.sample(probability=info["behavior_policy"]))
        if terminated:
            _, info = env.reset()


def lean_loop(env_id):
    offpol_agents.run(offpol_agents.GTD(gym.make(env_id), alpha=2**-10, lam=0.9), LOOP_STEPS)


def engine(env_id, steps, runs=RUNS):
    table = sweep(env_id, "GTD", **GRID, runs=runs, steps=steps, threads=1, progress=False)
    assert not table["diverged"].any()


met = []
for name, steps in (("Collision", 20_000), ("FourRooms", 50_000)):
    env_id = f"OffPolicy/{name}-v0"
    contenders = {"plain": (plain_loop,), "lean": (lean_loop,), "engine": (engine, steps)}
    seconds = best_seconds({key: functools.partial(f, env_id, *more) for key, (f, *more) in contenders.items()}, 5)
    plain, lean = seconds["plain"] / LOOP_STEPS, seconds["lean"] / LOOP_STEPS
    update = seconds["engine"] / (304 * RUNS * steps)
    print(f"{name}: plain loop {1e6 * plain:.0f} µs, run() {1e6 * lean:.0f} µs, engine {1e9 * update:.1f} ns")
    met.append(verdict("  plain loop / engine", plain / update, at_least=2000))
    met.append(verdict("  run() / engine", lean / update, at_least=2000))

sizes = {"base": (20_000, 5), "steps": (200_000, 5), "runs": (20_000, 50)}
seconds = best_seconds({key: functools.partial(engine, "fourrooms", *size) for key, size in sizes.items()}, 3)
met += [
    verdict(f"time for ten times the {key}", seconds[key] / seconds["base"], at_most=11) for key in ("steps", "runs")
]
sys.exit(not all(met))
