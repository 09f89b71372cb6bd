"""Policies in the forms in which people have them."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from offpol_agents import TD, Learner, Log, evaluate, read_log, record
from offpol_agents.study.sweeps.rollouts import env_hash
from offpol_agents.study.sweeps.rollouts.snapshots import EnvWithFeatures
from offpol_gym import Batched, Columns, Gaussian, Prediction, PredictionSet, PredictionWrapper

from helpers.workshop import AT_TWO, JOBS, STATES, exact, in_words, value, workshop

TABLE = workshop()
WEAR = np.arange(4)[:, None]
PLAN = ["run", "run", "service", "service"]


def tree(inputs, labels):
    return DecisionTreeClassifier(random_state=0).fit(inputs, labels)


def encoded_tree(inputs):
    return make_pipeline(OneHotEncoder(handle_unknown="ignore"), DecisionTreeClassifier()).fit(inputs, PLAN)


BY_NUMBER = {
    "function that returns an action": lambda wear: int(wear >= 2),
    "function that returns an array of one action": lambda wear: np.array([wear // 2]),
    "function that returns a dict": lambda wear: {wear // 2: 1.0},
    "function that returns a tuple": lambda wear: tuple(AT_TWO[wear]),
    "batched": Batched(lambda wear: np.eye(2)[1 * (wear >= 2)]),
    "batched actions": Batched(lambda wear: wear // 2),
    "batched and squeezed": Batched(lambda wear: AT_TWO[wear].squeeze()),
    "table": AT_TWO,
    "nested lists": AT_TWO.tolist(),
    "dict by state": {3: 1, 2: 1, 1: 0, 0: 0},
    "classifier": tree(WEAR, [0, 0, 1, 1]),
    "classifier with no probabilities": SVC(C=100).fit(WEAR, [0, 0, 1, 1]),
}
IN_COLUMNS = {
    "columns": Columns("p_run", "p_service"),
    "columns in another order": Columns("p_service", "p_run"),
}
BY_WORD = {
    "column of actions": Columns("recommended"),
    "function that returns a word": lambda wear: JOBS[int(wear >= 2)],
    "function that returns a series": lambda wear: pd.Series(AT_TWO[wear], JOBS)[::-1],
    "batched words": Batched(lambda wear: np.where(wear >= 2, "service", "run")),
    "batched frame": Batched(lambda wear: pd.DataFrame({"service": 1.0 * (wear >= 2), "run": 1.0 * (wear < 2)})),
    "frame": pd.DataFrame(AT_TWO, STATES, JOBS).iloc[::-1, ::-1],
    "dict of words": dict(zip(STATES, PLAN, strict=True)),
    "series of words": pd.Series(PLAN, STATES),
    "classifier of words from words": encoded_tree(pd.DataFrame({"state": STATES})),
    "classifier of words from codes": encoded_tree(WEAR),
}


@pytest.mark.slow(but=["function that returns an action"])
@pytest.mark.parametrize("form", BY_NUMBER | IN_COLUMNS | BY_WORD)
def test_each_form_in_evaluate_and_in_fit(form):
    policy = (BY_NUMBER | IN_COLUMNS | BY_WORD)[form]
    log = in_words(TABLE)
    assert value(log, policy) == pytest.approx(exact())
    weights = [Learner(TD, alpha=0.1).fit(log, Prediction("p", each)).weights for each in (policy, AT_TWO.__getitem__)]
    assert_array_equal(*weights)


@pytest.mark.parametrize("form", [*BY_NUMBER, "columns"])
def test_each_form_on_a_log_that_does_not_count_its_actions(form):
    assert value(read_log(TABLE), (BY_NUMBER | IN_COLUMNS)[form]) == pytest.approx(exact())


class Wear(gym.Env):
    observation_space = gym.spaces.Discrete(4)
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.wear = 0
        return 0, {}

    def step(self, action):
        self.wear += 1
        return self.wear, 0.0, False, False, {}


@pytest.mark.parametrize("form", BY_NUMBER)
def test_each_form_as_target_and_behavior_in_an_env(form):
    env = PredictionWrapper(Wear(), Prediction("p", BY_NUMBER[form]), behavior=BY_NUMBER[form])
    infos = [env.reset()[-1], *(env.step(0)[-1] for _ in range(3))]
    assert_array_equal([info["target_policies"][0] for info in infos], AT_TWO)
    assert_array_equal([info["behavior_policy"] for info in infos], AT_TWO)


@pytest.mark.parametrize(
    ("policy", "probabilities"),
    [
        ("run", [1, 0]),
        (0, [1, 0]),
        ({"run": 1}, [1, 0]),
        ({"service": 0.2, "run": 0.8}, [0.8, 0.2]),
        (pd.Series({"service": 0.2, "run": 0.8}), [0.8, 0.2]),
        (pd.Series({1: 0.2, 0: 0.8}), [0.8, 0.2]),
        (pd.Series({"a": 0.2, "b": 0.8}), [0.2, 0.8]),
        (tree(WEAR, ["service"] * 4), [0, 1]),
    ],
)
def test_a_constant_policy(policy, probabilities):
    prediction = pickle.loads(pickle.dumps(copy.deepcopy(Prediction("p", policy))))
    assert evaluate(in_words(TABLE), prediction, estimator="lstd").value[0] == pytest.approx(exact(probabilities))


def test_a_set_shares_a_policy_in_any_form():
    predictions = [PredictionSet(2, Columns("recommended"), discount=[0.5, 0.9]), PredictionSet(2, "run")]
    expected = [exact(discount=0.5), exact(), exact([1, 0]), exact([1, 0])]
    assert_allclose(evaluate(in_words(TABLE), predictions, estimator="lstd").value, expected)


def test_actions_that_are_numbered_from_one_or_named_by_numbers():
    from_one = read_log(TABLE.assign(action=TABLE.action + 1), actions=[1, 2])
    assert value(from_one, lambda wear: 1 + wear // 2) == pytest.approx(exact())
    doses = read_log(TABLE.assign(action=5 * TABLE.action + 1, dose=5 * TABLE.p_service + 1), actions=[1, 6])
    for policy in (Columns("dose"), tree(WEAR, [1, 1, 6, 6]), lambda wear: "16"[wear // 2]):
        assert value(doses, policy) == pytest.approx(exact())
    with pytest.raises(ValueError, match="name of one action and the number of another"):
        value(doses, lambda wear: [1, 6][wear // 2])


def test_a_classifier_finds_its_columns_by_name():
    table = TABLE.assign(spare=1.0)
    classifier = tree(table[["obs", "spare"]], table.p_service)
    assert value(read_log(table, obs=["spare", "obs"]), classifier) == pytest.approx(exact())
    with pytest.raises(ValueError, match=r"fitted to the columns \['spare'\].*obs="):
        value(read_log(table), classifier)


RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("repair", "'repair', which is no action. The actions are run, service"),
        ({"run": 0.5, "repair": 0.5}, "'repair', which is no action"),
        ({"run": 0.5}, "sum to 1"),
        ({"new": "run"}, "no row for the observation 'used'"),
        (AT_TWO[:3], "4 states by 2 actions"),
        (AT_TWO.T / 2, "4 states by 2 actions"),
        (AT_TWO * 2, "row 0 of"),
        (lambda wear: 2, "2, which is no action"),
        (lambda wear: 0.5, "0.5, which is no action"),
        (lambda wear: wear >= 2, "False, which is no action"),
        (lambda wear: [0.5, 0.5] if wear == 0 else 0.5, "0.5, which is no action"),
        (lambda wear: int(RNG.random() < 0.1), "random must return the probability"),
        (Batched(lambda wear: RNG.integers(2, size=len(wear))), "random must return the probability"),
        (Batched(lambda wear: [0, 1]), "a result for each observation"),
        (LogisticRegression(), "has been fitted"),
        (LinearRegression().fit(WEAR, [0, 0, 1, 1]), "must be a classifier"),
        (tree(WEAR, AT_TWO), "one output"),
        (Columns("p_stop", "p_run"), "needs the column 'p_stop'.*info="),
        (Columns("p_run", "p_service", "half"), "each of the 2 actions"),
        (Columns("p_run", "half"), "sum to 1"),
        (Columns("half"), "0.5, which is no action"),
        (Columns("gap", "p_service"), "nan"),
        (Columns("p_service", "rest"), "order of the actions"),
    ],
)
def test_a_policy_that_is_wrong(policy, message):
    log = in_words(TABLE.assign(half=0.5, rest=TABLE.p_run, gap=TABLE.p_run.where(TABLE.index != 7)))
    with pytest.raises(ValueError, match=message):
        value(log, policy)


def test_a_dict_that_may_be_by_state_or_by_action():
    log = Log([0, 1], [0, 1], [0, 1], [0, 1], [True] * 2, [False] * 2, [0.5] * 2)
    with pytest.raises(ValueError, match="each action's probability or each state's action"):
        value(log, {0: 1, 1: 0})


@pytest.mark.slow
def test_a_bare_sb3_model_says_to_use_policy_of():
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", Wear())
    for policy in (model, model.predict, model.policy):
        with pytest.raises(ValueError, match="policy_of"):
            Prediction("p", policy)
    with pytest.raises(ValueError, match="policy_of"):
        PredictionWrapper(Wear(), Prediction("p", 0), behavior=model)


# Columns


def test_columns_need_a_log_that_kept_them():
    with pytest.raises(ValueError, match="read_log's info="):
        value(in_words(TABLE, info=False), Columns("recommended"))
    with pytest.raises(ValueError, match="only a log has columns"):
        PredictionWrapper(Wear(), Prediction("p", Columns("recommended")))


def test_columns_that_are_part_of_the_observation():
    log = read_log(TABLE, obs=["obs", "p_run", "p_service"])
    assert value(log, Columns("p_run", "p_service")) == pytest.approx(exact())


def test_one_decision_whose_columns_know_more_than_the_observation():
    """The recommended action pays 1 and the other 0, so following it is worth 1, though each action averages 0.5."""
    recommended, actions = np.random.default_rng(0).integers(2, size=(2, 600))
    obs = np.zeros(600, int)
    log = Log(obs, actions, 1.0 * (actions == recommended), obs, obs + 1, obs, obs + 0.5, info={"best": recommended})
    result = evaluate(log, Prediction("p", Columns("best")))
    assert result.value[0] == pytest.approx(1, abs=0.02) and result.trusted[0]
    with pytest.raises(ValueError, match="differs between rows"):
        result.predict(0)


def test_several_steps_whose_columns_know_more_than_the_observation():
    log = read_log(TABLE.assign(coin=TABLE.index % 2))
    with pytest.raises(ValueError, match=r"differs between rows.*obs="):
        value(log, Columns("coin"))


@pytest.mark.slow
def test_columns_where_episodes_are_cut_short_in_new_observations():
    noise = np.random.default_rng(0).normal(0, 0.01, len(TABLE))
    table = TABLE.assign(obs=TABLE.obs + noise)[TABLE.groupby("episode").cumcount() < 12]
    log = read_log(table)
    predictions = [
        Prediction("columns", Columns("p_run", "p_service")),
        Prediction("function", lambda x: 1 * (x > 1.5)),
    ]
    result = evaluate(log, predictions, estimator="lstd", horizon=np.inf)
    assert result.value[0] == pytest.approx(result.value[1])
    assert "nearest observation" in " ".join(result.assumptions[0]) and not log.warnings
    with pytest.raises(ValueError, match="no row has the observation"):
        result.predict(0.5)


# Batched


def test_batched_functions_are_called_for_many_rows_at_once():
    sizes = []

    def counted(function):
        return Batched(lambda obs: sizes.append(len(obs)) or function(obs))

    log = record(gym.make("CartPole-v1"), 300, behavior=Batched(lambda obs: np.full((len(obs), 2), 0.5)))
    functions = [lambda obs: 1 * (obs[..., 2] > 0), lambda obs: abs(obs[..., 0]), lambda obs: 2 * obs]
    weights = [
        Learner(TD, alpha=0.01, features=features).fit(log, Prediction("p", policy, interest=interest)).weights
        for policy, interest, features in (functions, map(counted, functions))
    ]
    assert_array_equal(*weights)
    assert len(sizes) <= 4


@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
def test_batched_features(container):
    features = Batched(lambda wear: container(np.eye(4)[wear]))
    log = read_log(TABLE)
    assert value(log, [1, 0], features) == pytest.approx(exact([1, 0]))
    learners = [Learner(TD, alpha=0.1, features=each).fit(log, Prediction("p", 0)) for each in (features, None)]
    assert_allclose(learners[0].predict([0, 1]), learners[1].predict([0, 1]))


@pytest.mark.filterwarnings("ignore::offpol_agents.CoverageWarning")
def test_a_batched_gaussian():
    log = record(gym.make("Pendulum-v1"), 50, behavior=Gaussian(0.0, 1.0))
    policies = (lambda obs: Gaussian(0.1 * obs[2:], 0.9), Batched(lambda obs: Gaussian(0.1 * obs[:, 2:], 0.9)))
    assert_array_equal(*(Learner(TD, alpha=0.001).fit(log, Prediction("p", policy)).weights for policy in policies))


def test_a_batch_of_dict_observations_is_a_dict_of_arrays():
    assert Batched(lambda obs: obs["position"][:, 1] + obs["gear"])({"position": np.array([1, 2]), "gear": 3}) == 5


def test_a_sweeps_hash_sees_inside_a_batched_function_and_a_table():
    def described(policy):
        return env_hash.describe(EnvWithFeatures(PredictionWrapper(Wear(), Prediction("p", 0), policy), None))

    assert described(Batched(lambda wear: wear // 2)) != described(Batched(lambda wear: wear // 3))
    assert described(AT_TWO) == described(AT_TWO.copy()) != described(1 - AT_TWO)


def test_a_cumulant_cannot_be_batched():
    with pytest.raises(ValueError, match="can't be Batched"):
        value(read_log(TABLE), cumulant=Batched(lambda steps: steps))
