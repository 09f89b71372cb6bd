"""No env at all: feed a learner one transition at a time, save it, and load it again."""

import numpy as np

from offpol_agents import GTD, Learner

# A robot on a track of five places moves at random. How soon would it dock if it always went forward?
places, rng, place = np.eye(5), np.random.default_rng(0), 0
learner = Learner(GTD, alpha=0.05, lam=0.5, eta=0.1)
for _ in range(5000):
    forward = rng.random() < 0.5
    following = place + 1 if forward else max(place - 1, 0)
    docked = following == 5
    learner.update(
        places[place],
        None if docked else places[following],
        cumulants=float(docked),
        discounts=0.9,
        target_probs=float(forward),
        behavior_prob=0.5,
        terminated=docked,
    )
    place = 0 if docked else following

learner.save("robot.npz")
restored = Learner(GTD, alpha=0.05, lam=0.5, eta=0.1)
restored.load("robot.npz")
print("learned", restored.weights[0].round(3), "exact", (0.9 ** np.arange(4, -1, -1)).round(3))
