"""A column that seems meant for a role is not passed over in silence, and all missing ones are named at once."""

import numpy as np
import pytest

from offpol_agents import LogWarning, evaluate, read_log

from helpers.known_logs import ALWAYS_1, corridor, two_loggers

TABLE = corridor(20).drop(columns=["step", "next_obs", "truncated"])


def test_probabilities_in_a_column_named_propensity_score():
    table = two_loggers()[::10].rename(columns={"behavior_prob": "propensity_score"})
    with pytest.warns(LogWarning, match="behavior_prob='propensity_score'"):
        log = read_log(table.assign(obs=(3 * table.obs).astype(int)))
    result = evaluate(log, ALWAYS_1, estimator="lstd")
    assert not result.trusted[0] and "propensity_score" in " ".join(result.reasons[0])


@pytest.mark.parametrize(
    ("role", "name"),
    [
        *[("behavior_prob", name) for name in ["pscore", "Action Prob", "actionProbability", "log_prob", "prob"]],
        *[("behavior_prob", name) for name in ["behaviour_probs", "logging_policy_prob", "p_action", "mu"]],
        *[("truncated", name) for name in ["TimeLimit.truncated", "is_truncated", "timed_out"]],
        *[("next_obs", name) for name in ["s_next", "next_state_0", "obs_prime"]],
    ],
)
def test_other_names_for_a_role(role, name):
    table = TABLE.assign(**{name: 1})
    with pytest.warns(LogWarning, match=f"Pass {role}={name!r}"):
        read_log(table)
    for settled in ({role: False}, {"info": [name]}):
        assert not read_log(table, **settled).warnings


def test_names_that_suggest_no_role():
    names = ["p_run", "target_prob", "churn_probability", "weight", "price", "state", "action_mask_note"]
    assert not read_log(TABLE.assign(**dict.fromkeys(names, TABLE.obs))).warnings


def test_an_id_matters_only_if_it_changes_in_mid_episode():
    table = TABLE.rename(columns={"episode": "patient_id"})
    assert not read_log(table.assign(id=table.index)).warnings
    interleaved = table.iloc[np.argsort(table.groupby("patient_id").cumcount(), kind="stable")]
    with pytest.warns(LogWarning, match="episode='patient_id'"):
        read_log(interleaved)


@pytest.mark.parametrize("name", ["mask", "is_valid", "sample_weight"])
def test_a_column_that_says_which_rows_count(name):
    assert not read_log(TABLE.assign(**{name: 1})).warnings
    with pytest.warns(LogWarning, match="every row counts once"):
        read_log(TABLE.assign(**{name: TABLE.index % 2}))


def test_all_missing_columns_are_named_at_once():
    message = (
        "no column 'a', no column 'b', no column 'action', no column 'reward' and no column 'day'. "
        "Name the right ones with obs=, action=, reward= and time="
    )
    with pytest.raises(ValueError, match=message):
        read_log(TABLE.drop(columns=["action", "reward"]), obs=["a", "obs", "b"], time="day")
