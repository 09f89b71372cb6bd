"""The pole's pictures, and the commands that show it."""

import re

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

import offpol_agents as agents
from offpol_agents.view import scales
from offpol_agents.view.pole import LEARNED_BOX, TRUE_BOX
from offpol_gym.rendering import canvas, colors
from offpol_gym.rendering.canvas import pygame
from offpol_gym.rendering.viewer import Window

from helpers import python
from helpers.envs import make


def columns_of(frame, color):
    return np.nonzero((frame == pygame.Color(color)[:3]).all(-1))[1]


def inside(frame, box):
    return frame[box.top : box.bottom, box.left : box.right].astype(int)


def test_the_pole_leans_with_its_angle():
    env, places = make("LinearQuadratic", render_mode="rgb_array"), []
    for angle in (-0.3, 0, 0.3):
        env.reset(options={"state": (angle, 0)})
        places.append(columns_of(env.render()[:320, :240], colors.AGENT).mean())
    assert places[0] + 20 < places[1] < places[2] - 20
    assert env.step(np.float32([1]))[3] and env.render().shape == (384, 768, 3)


def test_text_needs_no_pygame():
    program = """
import sys, gymnasium as gym, offpol_agents
env = offpol_agents.ShowLearning(offpol_agents.TD(gym.make("OffPolicy/LinearQuadratic-v0", render_mode="ansi"), 0.1))
env.reset(options={"state": (0.2, -1)})
text = env.render()
assert "|----@" in text and "target: mean +0.020" in text and "value error 0.9" in text, text
assert not {"pygame", "scipy"} & set(sys.modules)
"""
    assert python("-c", program).returncode == 0


def test_the_maps_agree_only_at_the_true_weights():
    true = make("LinearQuadratic").unwrapped.task.best_weights()
    for weights, agree in ((true, True), (true * [1, 1, 1, 1, -1, 1], False)):
        env = agents.ShowLearning(agents.TD(make("LinearQuadratic"), 0.01, initial_weights=weights))
        env.reset(seed=0)
        frame = env.render()
        assert (abs(inside(frame, LEARNED_BOX) - inside(frame, TRUE_BOX)).mean() < 0.1) == agree
    # Leaning right costs less while moving left, which is at the bottom. Viridis grows greener with the value.
    assert inside(frame, TRUE_BOX)[225, 200, 1] > inside(frame, TRUE_BOX)[45, 200, 1] + 30


def test_divergence_is_drawn():
    env = agents.ShowLearning(agents.TD(make("LinearQuadratic"), 100.0))
    with pytest.warns(agents.DivergenceWarning):
        agents.run(env, 100)
    assert tuple(inside(env.render(), LEARNED_BOX)[-3, 3]) == scales.DIVERGED


def test_a_view_needs_true_values():
    with pytest.raises(ValueError, match="linear in the observation"):
        agents.ShowLearning(agents.TD(make("LinearQuadratic"), 0.01, features=np.tanh))


def test_list_run_analyze_and_play(offpol):
    assert "OffPolicy/LinearQuadratic-v0" in offpol("list")
    env = agents.TD(make("LinearQuadratic", gamma=0.8, target_gain=(0.3, 0.07)), 2**-8)
    agents.run(env, 200, seed=2)
    out = offpol("run linear-quadratic td --steps 200 --seed 2 --gamma 0.8 --env-arg target_gain=0.3,0.07")
    assert re.search(rf"learned +{env.value_error():.6f}.*\n +exact fixed point +0.000000", out)
    assert re.search(r"emphatic +0.9 +stable", offpol("analyze linearquadratic"))
    assert "are continuous" in offpol("play linearquadratic", status=2)


def test_commands_refuse_a_changed_pole(offpol, monkeypatch):
    spec = gym.envs.registration.EnvSpec("Bent-v0", lambda: gym.wrappers.TransformReward(make("LinearQuadratic"), abs))
    monkeypatch.setitem(gym.registry, spec.id, spec)
    assert "can't apply TransformReward" in offpol("analyze Bent-v0", status=2)


def test_watch(offpol, tmp_path, monkeypatch):
    offpol(f"watch linearquadratic gtd --steps 60 --frames 3 --gif {tmp_path}/a.gif")
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.n_frames == 3
    keys, frames = [[pygame.K_SPACE], [pygame.K_TAB], [pygame.K_RIGHT], [pygame.K_q]], []
    monkeypatch.setattr(Window, "show", lambda _, frame, fps: frames.append(canvas.to_array(frame)) or keys.pop(0))
    offpol("watch linearquadratic gtd")
    assert (frames[1] == frames[2]).all() and (frames[2] != frames[3]).any()
