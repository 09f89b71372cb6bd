"""Numbers and flags as other libraries give them."""

import io
from decimal import Decimal

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium.envs.registration import EnvSpec
from numpy.testing import assert_allclose, assert_array_equal
from stable_baselines3 import A2C

import offpol_agents as agents
from offpol_agents import TD, Learner, SparseVector, from_rule
from offpol_agents.wrappers import LEARNERS
from offpol_gym import Prediction, PredictionWrapper

from helpers.envs import make

FORMS = {
    "float32": np.float32,
    "array": np.array,
    "one element": lambda value: np.array([value]),
    "series": lambda value: pd.Series([value], index=[7]),
    "nullable": lambda value: pd.array([value])[0],
    "tensor": torch.tensor,
    "gradient": lambda value: torch.tensor(float(value), requires_grad=True),
    "bfloat16": lambda value: torch.tensor([value], dtype=torch.bfloat16),
    "decimal": lambda value: Decimal(value) if isinstance(value, float) else value,
}
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


@every_form
@pytest.mark.parametrize("terminated", [False, True])
def test_update(form, terminated):
    learner = Learner(TD, alpha=form(0.5), initial_weights=torch.tensor([0.0, 4.0], requires_grad=True))
    numbers = {"cumulants": 1.0, "discounts": 0.5, "target_probs": 1.0, "behavior_prob": 0.25, "interest": 2.0}
    numbers |= {"terminated": terminated, "truncated": False, "stream": 3}
    learner.update(
        torch.tensor([1.0, 0], requires_grad=True), pd.Series([0, 1]), **{k: form(v) for k, v in numbers.items()}
    )
    assert learner.weights[0, 0] == 0.5 * 4 * 2 * (1 if terminated else 3)


@every_form
def test_predictions_and_actions(form):
    policy = lambda obs: torch.softmax(torch.zeros(4, requires_grad=True), 0)  # noqa: E731
    prediction = Prediction("p", policy, lambda step: form(2.0), lambda step: form(True), form(1.0))
    info = (env := PredictionWrapper(gym.make("FrozenLake-v1"), [prediction])).reset(seed=0) and env.step(np.int8(0))[4]
    assert_allclose([info[key] for key in ("cumulants", "discounts", "target_probs")], [[2], [1], [0.25]])
    collision = TD(make("Collision", disable_env_checker=True), 0.1)
    collision.reset(options={"state": form(7)})
    assert collision.step(form(0))[1] == 1


def test_a_row_of_a_table_has_one_type_throughout():
    table = pd.read_csv(io.StringIO("state,next,reward,done,env\n1,2,0.5,0,0\n2,0,1,1,0"))
    learner = Learner(TD, alpha=1, lam=1, features=lambda state: SparseVector([state], 3))
    for _, row in table.iterrows():
        step = {"cumulants": row["reward"], "terminated": row["done"], "stream": row["env"]}
        learner.update(row["state"], row["next"], discounts=1, target_probs=1, behavior_prob=1, **step)
    assert learner.weights.tolist() == [[0, 1.5, 1]]


@pytest.mark.parametrize(
    ("name", "value"),
    [(flag, value) for flag in ("terminated", "truncated") for value in (np.nan, "False", pd.NA, 0.5, [1, 0])]
    + [("cumulants", value) for value in (pd.NA, None, 1j, np.ma.masked, np.datetime64("2020"), 10**400)]
    + [("stream", 0.5), ("stream", True), ("behavior_prob", np.ma.array([0.5], mask=True))],
)
def test_what_is_missing_or_not_a_number_is_refused_by_name(name, value):
    numbers = {"cumulants": 1, "discounts": 0.5, "target_probs": 1, "behavior_prob": 1}
    with pytest.raises(ValueError, match=name):
        Learner(TD, alpha=0.1).update([1], [1], **numbers | {name: value})


def test_a_flag_that_an_info_lacks_is_false():
    learner = Learner(TD, alpha=1, initial_weights=[0, 5])
    learner.update([1, 0], [0, 1], cumulants=0, discounts=1, target_probs=1, behavior_prob=1, terminated={}.get("end"))
    assert learner.weights[0, 0] == 5


def test_a_spec_survives_json():
    given = {"alpha": np.float32(0.5), "initial_weights": np.arange(6), "behavior": np.array([0.75, 0.25])}
    env = TD(make("Collision"), **given)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert_array_equal(agents.run(again, 30), agents.run(env, 30))


@pytest.mark.parametrize("learner", [*LEARNERS, from_rule(lambda s, t, p: s)])
def test_a_wrong_argument_names_the_learner_and_suggests_the_right_one(learner):
    with pytest.raises(TypeError, match=f"^{learner.__name__} has no parameter 'featurs'. Did you mean features"):
        learner(make("Collision"), featurs=None)
    with pytest.raises(TypeError, match=f"^{learner.__name__}: missing a required argument: 'env'"):
        learner()


@pytest.mark.parametrize("name", ["psi_0", "psi_max", "host", "name", "copy", "arguments"])
def test_a_rules_parameter_works_whatever_its_name(name):
    from offpol_agents.sb3 import PredictionCallback
    from offpol_agents.vector import VectorLearner

    learner = from_rule(lambda s, t, p: s._replace(w=s.w + getattr(p, name) * t.x), **{name: 1.0})
    with pytest.raises(ValueError, match="verbose"):  # the callback would keep it for itself
        PredictionCallback(from_rule(lambda s, t, p: s, verbose=1), alpha=0.1, verbose=3)
    given = {"alpha": 0.1, name: 3.0}
    callback = PredictionCallback(learner, **given)
    A2C("MlpPolicy", make("Boyan")).learn(5, callback=callback)
    vector = VectorLearner(gym.make_vec("OffPolicy/Boyan-v0", 1), learner, **given)
    assert [each.learner.params[name] for each in (learner(make("Boyan"), **given), callback, vector)] == [3, 3, 3]


def test_an_object_with_a_shape_is_not_taken_for_a_number():
    with pytest.raises(ValueError, match="alpha must be"):
        Learner(TD, alpha=gym.spaces.Box(0, 1, (1,)))
