"""Three ways to a task of your own. Each gets the env, exact solutions, pictures and sweeps.

offpol analyze examples/own_task.py:machine
"""

import offpol_agents
from offpol_gym import TabularEnv, TabularTask, task_from_map, task_from_toy_text

# From arrays: a machine is new, worn or failing. What would it earn if it were never serviced?
machine = TabularTask(
    [  # [state][action] -> new, worn, failing, scrapped
        [[0.7, 0.3, 0.0, 0.0], [1, 0, 0, 0]],
        [[0.0, 0.6, 0.4, 0.0], [1, 0, 0, 0]],
        [[0.0, 0.0, 0.5, 0.5], [1, 0, 0, 0]],
    ],
    behavior=[[0.9, 0.1], [0.5, 0.5], [0.3, 0.7]],
    targets=[1, 0],
    cumulants=[[3, -1], [2, -1], [1, -1]],
    discounts=0.9,
    start=[1, 0, 0],
    features=[[1, 0], [1, 1], [1, 2]],
    name="Machine",
    action_names=["run", "service"],
)

rooms = task_from_map("""
    ....#....
    ....H....
    S...#....
""")

lake = task_from_toy_text("FrozenLake-v1", targets=[0.1, 0.4, 0.4, 0.1])

if __name__ == "__main__":
    for task, alpha in ((machine, 2**-9), (rooms, 2**-10), (lake, 2**-5)):
        errors = offpol_agents.run(offpol_agents.ETD(TabularEnv(task), alpha=alpha), 10_000, seed=0)
        print(f"{task.name}: stable for TD(0): {task.is_stable()}; ETD's error {errors[0]:.3f} -> {errors[-1]:.3f}")
