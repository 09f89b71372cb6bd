"""obp's and SCOPE-RL's estimators on some logs. peers.py runs this in those libraries' own environment.

It is written for obp 0.4.1 and scope-rl 0.2.1.
"""

import json
import sys
from pathlib import Path

import numpy as np
from obp import ope as obp
from scope_rl.ope import discrete as scope_rl
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

OBP = {
    "IPW": obp.InverseProbabilityWeighting(),
    "SNIPW": obp.SelfNormalizedInverseProbabilityWeighting(),
    "DM": obp.DirectMethod(),
    "DR": obp.DoublyRobust(),
    "SNDR": obp.SelfNormalizedDoublyRobust(),
    "Switch-DR, 10": obp.SwitchDoublyRobust(tau=10),
    "Switch-DR, 100": obp.SwitchDoublyRobust(tau=100),
    "DR with shrinkage, 100": obp.DoublyRobustWithShrinkage(lambda_=100),
    "DR with shrinkage, 10,000": obp.DoublyRobustWithShrinkage(lambda_=10_000),
}
SCOPE_RL = {
    "TIS": scope_rl.TrajectoryWiseImportanceSampling(),
    "PDIS": scope_rl.PerDecisionImportanceSampling(),
    "SNTIS": scope_rl.SelfNormalizedTIS(),
    "SNPDIS": scope_rl.SelfNormalizedPDIS(),
    "DM": scope_rl.DirectMethod(),
    "DR": scope_rl.DoublyRobust(),
    "SNDR": scope_rl.SelfNormalizedDR(),
}


def with_obp(log):
    """Its model is a logistic regression for each action's reward, cross-fitted in three folds."""
    contexts = StandardScaler().fit_transform(log["obs"])
    model = obp.RegressionModel(LogisticRegression(max_iter=200), n_actions=log["policy"].shape[1])
    predicted = model.fit_predict(contexts, log["actions"], log["rewards"], n_folds=3, random_state=0)
    inputs = {"reward": log["rewards"], "action": log["actions"], "pscore": log["behavior_probs"]}
    inputs |= {"action_dist": log["policy"][..., None], "estimated_rewards_by_reg_model": predicted}
    inputs["position"] = 0 * log["actions"]
    return {f"obp {name}": estimator.estimate_policy_value(**inputs) for name, estimator in OBP.items()}


def tabular_fqe(log, ages):
    """Each step's action values, by backward induction. An unseen pair gets the mean of its state."""
    states, following = np.unique([log["obs"], log["next_obs"]], return_inverse=True)[1].reshape(2, -1)
    shape = max(states.max(), following.max()) + 1, log["policy"].shape[1]
    pairs = np.ravel_multi_index((states, log["actions"]), shape)
    counts = np.bincount(pairs, minlength=np.prod(shape)).reshape(shape)
    policy = np.zeros(shape)
    policy[states] = log["policy"]
    values, found = np.zeros(shape[0]), np.zeros_like(log["policy"])
    for age in range(ages.max(), -1, -1):
        targets = log["rewards"] + ~log["terminated"] * values[following]
        sums = np.bincount(pairs, targets, np.prod(shape)).reshape(shape)
        state_means = sums.sum(1, keepdims=True) / np.maximum(counts.sum(1, keepdims=True), 1)
        action_values = np.where(counts > 0, sums / np.maximum(counts, 1), state_means)
        values = (policy * action_values).sum(1)
        found[ages == age] = action_values[states[ages == age]]
    if not log["truncated"].any():  # no time limit, so the values of the longest horizon serve every step
        found = action_values[states]
    return found


def with_scope_rl(log):
    """It takes episodes of one length, so shorter ones are padded with steps that pay 0 and have a ratio of 1."""
    episodes = log["first"].cumsum() - 1
    ages = np.arange(len(episodes)) - np.flatnonzero(log["first"])[episodes]
    length = int(ages.max()) + 1

    def padded(column, filler):
        whole = np.full((episodes[-1] + 1, length, *column.shape[1:]), filler, column.dtype)
        whole[episodes, ages] = column
        return whole.reshape(-1, *column.shape[1:])

    inputs = {
        "step_per_trajectory": length,
        "action": padded(log["actions"], 0),
        "reward": padded(log["rewards"], 0),
        "pscore": padded(log["behavior_probs"], 1),
        "evaluation_policy_action_dist": padded(log["policy"], np.eye(log["policy"].shape[1])[0]),
        "state_action_value_prediction": padded(tabular_fqe(log, ages), 0),
        "gamma": 1.0,
    }
    return {f"SCOPE-RL {name}": estimator.estimate_policy_value(**inputs) for name, estimator in SCOPE_RL.items()}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    logs = (dict(np.load(folder / f"{seed}.npz")) for seed in range(int(sys.argv[2])))
    values = [with_obp(log) if log["first"].all() else with_scope_rl(log) for log in logs]
    (folder / "values.json").write_text(json.dumps(values, default=float))
