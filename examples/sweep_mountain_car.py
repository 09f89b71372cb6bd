"""Compare learners on MountainCar with tiles, where there are no true values, and draw mountain_car.png.

The question: how long would a driver who always pushes along the car's motion take to reach the flag?
"""

import gymnasium as gym
from matplotlib.figure import Figure

from offpol_agents import TileCoder, study
from offpol_gym import Prediction, PredictionWrapper


def along_the_motion(obs):
    return [0, 0, 1] if obs[1] >= 0 else [1, 0, 0]


def clumsily(obs):
    return [0.1, 0.1, 0.8] if obs[1] >= 0 else [0.8, 0.1, 0.1]


question = Prediction("discounted steps to the flag", along_the_motion, cumulant=1, discount=0.99)
env = PredictionWrapper(gym.make("MountainCar-v0"), [question], behavior=clumsily)

study.sweep(
    env,
    ["TD", "TDRC", "VTrace", "AutoTD"],
    features=TileCoder(env.observation_space, 16, 12),
    alpha=[2.0**k for k in range(-11, -1)],
    lam=0.8,  # ρ is up to 1.25, so with a larger λ the traces would grow
    runs=3,
    steps=10_000,
    metric=study.RolloutError(states=200),  # the default is 500
    out="results/mountain-car",
)

results = study.load_results("results/mountain-car")
print(f"Before learning, the error is {results.initial_error(0):.1f}")
for row, best in results.best("auc").iterrows():
    print(f"{best['learner']}: {results.rerun(row)['final']:.1f} at the end, on fresh seeds")

figure = Figure(figsize=(9, 3.4), layout="constrained")
curves, sizes = figure.subplots(1, 2)
study.plot_learning_curves(results, curves, criterion="auc")
study.plot_step_sizes(results, sizes, criterion="auc", legend=False)
figure.savefig("mountain_car.png", dpi=110)
