"""From the public ICU-Sepsis model to a report: would other treatments save more patients?

ICU-Sepsis (Choudhary, Gupta and Thomas, 2024) is a table of 713 states and 25 treatments that was fitted to the
MIMIC-III records. Get it with `pip install icu-sepsis`. The patients here are simulated, so true values are known.
"""

import importlib.metadata

import numpy as np
import pandas as pd

import offpol_agents
from offpol_gym import Prediction

STATES, SURVIVAL = 713, 714  # states 713 to 715 end a stay

model = np.load(importlib.metadata.distribution("icu-sepsis").locate_file("icu_sepsis/envs/assets/dynamics.npz"))
transitions = model["tx_mat"][:STATES]
clinicians = model["expert_policy"][:STATES]
admissions = model["d_0"][:STATES]


def survival_chances(policy):
    """The exact chance of surviving from each state."""
    chain = np.einsum("sa,sat->st", policy, transitions)
    return np.linalg.solve(np.eye(STATES) - chain[:, :STATES], chain[:, SURVIVAL])


# A log of 2,000 patients, treated as the clinicians treated theirs.
rng = np.random.default_rng(0)
rows = []
for patient in range(2000):
    state = rng.choice(STATES, p=admissions)
    while state < STATES:
        treatment = rng.choice(25, p=clinicians[state])
        following = rng.choice(716, p=transitions[state, treatment])
        rows.append(
            (patient, state, treatment, clinicians[state, treatment], following == SURVIVAL, following >= STATES)
        )
        state = following
table = pd.DataFrame(rows, columns=["patient", "state", "treatment", "probability", "survived", "stay_ended"])

log = offpol_agents.read_log(
    table,
    episode="patient",
    obs="state",
    action="treatment",
    behavior_prob="probability",
    reward="survived",
    terminated="stay_ended",
)

# The advice is the most promising of the treatments that clinicians give at least 5% of the time.
promise = transitions[..., :STATES] @ survival_chances(clinicians) + transitions[..., SURVIVAL]
advice = np.eye(25)[np.where(clinicians >= 0.05, promise, -1).argmax(1)]
policies = {"advice in a fifth of decisions": 0.8 * clinicians + 0.2 * advice, "advice always": advice}

predictions = [Prediction(name, policy.__getitem__, discount=1) for name, policy in policies.items()]
result = offpol_agents.evaluate(log, predictions)
result.to_html("icu_sepsis.html", title="ICU-Sepsis")

for k, (name, policy) in enumerate(policies.items()):
    verdict = "trusted" if result.trusted[k] else "not trusted"
    truth = admissions @ survival_chances(policy)
    print(f"{name}: {result.low[k]:.3f} to {result.high[k]:.3f}, {verdict}; the truth is {truth:.3f}")
print(f"the clinicians: {result.logged.value[0]:.3f}; the truth is {admissions @ survival_chances(clinicians):.3f}")
print("Wrote icu_sepsis.html")
