import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose

from offpol_gym import Prediction, PredictionWrapper

from helpers.envs import lake


def corridor(*predictions, **kwargs):
    return lake(*predictions, desc=["SFG"], is_slippery=False, **kwargs)


def test_contract():
    leaning = Prediction(
        "leaning",
        lambda obs: [0.1, 0.1, 0.8, 0] if obs else [0.25] * 4,
        cumulant=lambda step: 10 * step.obs + step.next_obs,
        discount=lambda step: step.action / 4,
        interest=lambda obs: obs + 1,
    )
    env = corridor(Prediction("right", [0, 0, 1, 0]), leaning, behavior=[0.2, 0.2, 0.4, 0.2])
    assert env.reset(seed=0)[1]["interest"].tolist() == [1, 1]
    obs, _, _, _, info = env.step(2)
    assert (obs, info["behavior_prob"], info["interest"].tolist()) == (1, 0.4, [1, 2])
    assert_allclose([info["rho"], info["cumulants"], info["discounts"]], [[2.5, 0.625], [0, 1], [0.9, 0.5]])
    _, reward, terminated, _, info = env.step(2)
    assert (reward, terminated) == (1, True)
    assert_allclose([info["rho"], info["cumulants"], info["discounts"]], [[2.5, 2], [1, 12], [0, 0]])


def test_truncation_keeps_the_discount():
    env = PredictionWrapper(gym.make("CartPole-v1", max_episode_steps=1), [Prediction("p", [1, 0], discount=0.7)])
    env.reset(seed=0)
    *_, truncated, info = env.step(0)
    assert truncated and info["discounts"].tolist() == [0.7]


@pytest.mark.filterwarnings("error", "ignore:.*is different from the unwrapped")
def test_check_env():
    check_env(corridor(Prediction("p", lambda obs: [0.25] * 4)), skip_render_check=True)


@pytest.mark.parametrize(
    "arguments",
    [
        {"policy": lambda obs: [0.5, 0.5]},
        {"policy": lambda obs: [0.3] * 4},
        {"policy": lambda obs: [np.nan] * 4},
        {"policy": lambda obs: np.log([0.25] * 4)},
        {"policy": lambda obs: None},
        {"policy": [0.5, 0.5]},
        {"cumulant": lambda step: np.nan},
        {"cumulant": lambda step: [1, 2]},
        {"cumulant": "reward"},
        {"discount": lambda step: 1.1},
        {"discount": -0.1},
        {"interest": lambda obs: -1},
    ],
)
def test_errors_name_the_prediction(arguments):
    with pytest.raises(ValueError, match=f"the {next(iter(arguments))} of prediction 'culprit'"):
        env = corridor(Prediction("fine", [0.25] * 4), Prediction("culprit", **{"policy": [0.25] * 4} | arguments))
        env.reset()
        env.step(0)


def test_refusals():
    p = Prediction("p", [1, 0, 0, 0])
    with pytest.raises(ValueError, match="with Box actions, the policy of prediction 'p' must be a distribution"):
        PredictionWrapper(gym.make("Pendulum-v1"), [p])
    with pytest.raises(ValueError, match="does not cover the policy of prediction 'p'"):
        corridor(p, behavior=[0, 0.5, 0.5, 0])
    with pytest.raises(ValueError, match="different names"):
        corridor(p, p)
