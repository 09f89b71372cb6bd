"""Record a learner at work, as learning.gif in the current folder."""

import gymnasium as gym
from PIL import Image

import offpol_agents

learner = offpol_agents.ETD(gym.make("OffPolicy/FourRooms-v0"), alpha=2**-9)
env = offpol_agents.ShowLearning(learner, prediction=4)

frames = []
obs, info = env.reset(seed=0)
env.action_space.seed(0)
for step in range(10_000):
    obs, reward, terminated, truncated, info = env.step(env.action_space.sample(probability=info["behavior_policy"]))
    if step % 500 == 0:
        frames.append(Image.fromarray(env.render()))
env.close()

frames[0].save("learning.gif", save_all=True, append_images=frames[1:], duration=200, loop=0)
print(f"wrote {len(frames)} frames to learning.gif; the error is now {learner.value_error():.3f}")
