"""Learn Collision's prediction from the ordinary loop, with two learners on one stream."""

import gymnasium as gym

import offpol_agents

td = offpol_agents.TD(gym.make("OffPolicy/Collision-v0"), alpha=2**-8)
env = etd = offpol_agents.ETD(td, alpha=2**-8)

obs, info = env.reset(seed=0)
env.action_space.seed(0)
for _ in range(20_000):
    action = env.action_space.sample(probability=info["behavior_policy"])
    obs, reward, terminated, truncated, info = env.step(action)
    if terminated or truncated:
        obs, info = env.reset()

task = env.unwrapped.task
for name, learner in (("TD", td), ("ETD", etd)):
    print(
        f"{name}: error {learner.value_error():.3f}, at its fixed point {task.value_error(learner.fixed_point()):.3f}"
    )
