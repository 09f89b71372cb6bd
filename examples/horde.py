"""A Horde: 216 predictions of Acrobot's own sensors, at many horizons, learned from one stream of random actions.

It draws a few of them against what then happened, as horde.png.
"""

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from offpol_agents import TD, TileCoder, run
from offpol_gym import PredictionSet, PredictionWrapper

SENSORS = ["cos θ₁", "sin θ₁", "cos θ₂", "sin θ₂", "θ₁′", "θ₂′"]
HORIZONS = [1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 32]
POLICIES = {"pushing left": [0.6, 0.2, 0.2], "at random": [1 / 3] * 3, "pushing right": [0.2, 0.2, 0.6]}

questions = [(sensor, horizon, policy) for sensor in SENSORS for horizon in HORIZONS for policy in POLICIES]
sensors = np.array([SENSORS.index(sensor) for sensor, _, _ in questions])
discounts = np.array([1 - 1 / horizon for _, horizon, _ in questions])
horde = PredictionSet(
    [f"{sensor} over {horizon} steps, {policy}" for sensor, horizon, policy in questions],
    policy=[POLICIES[policy] for _, _, policy in questions],
    cumulant=lambda step: (1 - discounts) * step.next_obs[sensors],  # so each is the sensor's coming average
    discount=discounts,
)

env = PredictionWrapper(gym.make("Acrobot-v1"), [horde])
tiles = TileCoder(env.observation_space, 32, [1, 5, 3, 4, 6, 6], bounds={4: (-4, 4), 5: (-8, 8)}, size=2**15)
learner = TD(env, alpha=lambda step: 0.3 / 32 / (1 + step / 10_000), lam=0.6, features=tiles)
run(learner, 20_000, seed=0)


def rollout(policy, steps=400):
    """Observations under a target policy, which the learner has never followed."""
    world, rng = gym.make("Acrobot-v1").unwrapped, np.random.default_rng(1)
    return np.array([world.reset(seed=1)[0], *(world.step(rng.choice(3, p=policy))[0] for _ in range(steps))])


shown = [("sin θ₁", 4, "pushing right"), ("θ₂′", 2, "pushing left"), ("sin θ₂", 12, "pushing left")]
figure = Figure(figsize=(10, 6), layout="constrained")
for axes, question in zip(figure.subplots(len(shown), sharex=True), shown, strict=True):
    k = questions.index(question)
    observations = rollout(POLICIES[question[2]])
    weights = (1 - discounts[k]) * discounts[k] ** np.arange(200)
    happened = np.correlate(observations[1:, sensors[k]], weights)
    predicted = learner.predict(observations[: len(happened)])[:, k]
    error = np.sqrt(np.mean((predicted - happened) ** 2))
    print(f"{horde.names[k]}: RMS error {error:.3f}, against a spread of {happened.std():.3f}")
    axes.plot(happened, color="0.55", label="what then happened")
    axes.plot(predicted, color="#0072B2", label="predicted")
    axes.set_title(horde.names[k], loc="left")
axes.set_xlabel("step")
figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
figure.savefig("horde.png", dpi=100)
