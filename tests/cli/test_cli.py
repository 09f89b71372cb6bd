import itertools
import re
from types import SimpleNamespace

import gymnasium as gym
import pytest
from PIL import Image

from offpol_agents import ETD, ShowLearning, run
from offpol_agents.cli import arguments, main, playing, watching
from offpol_agents.system import progress
from offpol_agents.wrappers import LEARNERS
from offpol_gym import TabularEnv, TabularTask
from offpol_gym.rendering.canvas import pygame
from offpol_gym.rendering.viewer import Window

from helpers import ROOT, python
from helpers.envs import COLLISION_FEATURES, NAMES, make


def test_list(offpol):
    assert all(name in offpol("list") for name in NAMES + [learner.__name__ for learner in LEARNERS])


def test_run_prints_the_error_beside_the_fixed_points(offpol):
    features = str(COLLISION_FEATURES).replace(" ", "")
    out = offpol(f"run COLLISION Etd --alpha 2^-8 --lam 0.9 --steps 500 --seed 3 --features {features}")
    env = ETD(make("Collision", features=COLLISION_FEATURES), 2**-8, 0.9)
    run(env, 500, 3)
    assert re.search(rf"learned +{env.value_error():.6f}.*\n +exact fixed point +0.041224", out)


@pytest.mark.parametrize("learner", LEARNERS)
def test_every_learner_runs(offpol, learner):
    expected = "exact fixed point" if learner.method.decay else "is not known"
    assert expected in offpol(f"run random-walk {learner.__name__.lower()} --steps 20")


@pytest.mark.filterwarnings("default::offpol_agents.DivergenceWarning")
def test_divergence_is_a_result(offpol):
    assert re.search(r"learned +inf", offpol("run baird td --alpha 0.5 --steps 2000"))


def test_own_files(offpol, tmp_path):
    (tmp_path / "map.txt").write_bytes(b"\xef\xbb\xbf..H..\r\n")
    assert "5, 4" in offpol(f"analyze {tmp_path}/map.txt --features tabular")
    assert "not known" in offpol(
        f"run {ROOT}/examples/own_task.py:machine {ROOT}/examples/own_rule.py:TrueOnlineETD --steps 9"
    )


def test_no_fixed_point_is_claimed_under_a_time_limit(offpol):
    out = offpol("run collision td --steps 9 --env-arg max_episode_steps=5")
    assert "exact fixed point" not in out and "time limit" in out


@pytest.mark.slow
def test_repeated_flags_add_up(offpol, tmp_path):
    flags = f"--learners td --learners etd --lam 0 --lam 0.5 --alpha 0.1 --runs 1 --steps 9 --out {tmp_path}"
    assert "Wrote 4 settings" in offpol(f"sweep boyan {flags}")


def test_analyze(offpol):
    out = offpol("analyze baird --lam 0")
    assert re.search(r"largest ρ +7\n", out) and re.search(r"excursion +0 +unstable.*\n +emphatic +0 +stable", out)
    assert re.search(r"emphatic +0.9 +stable +\S+ +0.059824", offpol("analyze fourrooms"))


@pytest.mark.slow
def test_the_demo_shows_the_papers_headline(offpol):
    td, etd = map(float, re.findall(r"TD\(0\) +(0\.\d+)", offpol("demo")))
    assert td == pytest.approx(0.31, abs=0.08) and etd == pytest.approx(0.11, abs=0.025)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run colision td", "Did you mean collision?"),
        ("run collision treebakup", "Did you mean TreeBackup?"),
        ("run collision td --alpha fast", "alpha must be"),
        ("run collision td --alpha 2^9999", "alpha must be"),
        ("run collision td --eta 2", "TD has no parameter 'eta'"),
        ("run collision lstd --alpha 1", "LSTD has no parameter 'alpha'"),
        ("run fourrooms altlifetd", "continuing"),
        ("run collision missing.py:Rule", "no file missing.py"),
        ("analyze missing.txt", "no map file"),
        ("watch fourrooms td --prediction 8", "prediction must be"),
        ("analyze collision --env-arg max_episode_steps=5", "time limit"),
        ("report nowhere", "holds no sweep"),
    ],
)
def test_mistakes_get_one_line(offpol, line, message):
    stderr = offpol(line, status=2)
    assert message in stderr and stderr.count("\n") == 1


def test_numbers():
    assert arguments.parse_values(["2^-3..2^-1,1/8", "1e-2", "2**2", "Full"]) == [
        0.125,
        0.25,
        0.5,
        0.125,
        0.01,
        4,
        "full",
    ]


def test_a_missing_extra_says_how_to_install_it():
    code = (
        "import sys; sys.modules['numba'] = None; from offpol_agents.cli import main; sys.exit(main(['report', 'x']))"
    )
    stderr = python("-c", code).stderr
    assert stderr.endswith("pip install numba\n") and stderr.count("\n") == 1


@pytest.mark.slow
@pytest.mark.skipif("sys.platform != 'linux'")
def test_with_no_display_a_gif_works_and_a_window_explains(tmp_path):
    bare = dict.fromkeys(["SDL_VIDEODRIVER", "DISPLAY", "WAYLAND_DISPLAY", "PYGAME_HIDE_SUPPORT_PROMPT"])
    command = ["-m", "offpol_agents.cli", "watch", "collision", "etd"]
    done = python(*command, "--steps", 400, "--frames", 5, "--gif", "a.gif", cwd=tmp_path, env=bare)
    with Image.open(tmp_path / "a.gif") as gif:
        assert (done.stdout, gif.n_frames) == ("Wrote a.gif\n", 5)
    refused = python(*command, env=bare)
    assert refused.returncode == 2 and "--gif" in refused.stderr and refused.stderr.count("\n") == 1


def test_watch_keys(monkeypatch):
    key_presses = [
        [],
        [pygame.K_UP],
        [pygame.K_SPACE],
        [],
        [pygame.K_RIGHT],
        [pygame.K_3],
        [pygame.K_TAB],
        [pygame.K_q],
    ]
    seen, progress = [], watching.ShowLearning.progress
    monkeypatch.setattr(Window, "show", lambda *_: key_presses.pop(0))
    monkeypatch.setattr(watching.ShowLearning, "progress", lambda env: seen.append(progress(env)) or seen[-1])
    assert main(["watch", "fourrooms", "td"]) == 0
    assert [frame.moment.step for frame in seen] == [0, 10, 30, 30, 30, 31, 31, 31]
    assert [frame.moment.prediction for frame in seen[-3:]] == [0, 3, 4]


def test_play_keys():
    game = playing.Game(make("FourRooms"), 0)
    for key in (pygame.K_UP, pygame.K_RIGHT):
        game.press(key)
    assert game.base_env.cells[game.info["state"]] == (1, 1) and game.info["rho"][0] == 4
    game = playing.Game(make("Collision"), 0)
    game.press(pygame.K_LEFT)
    assert game.episode_over and game.frame()
    game.press(pygame.K_RIGHT)
    assert game.info["state"] < 4 and not game.episode_over


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("run --alpah 0.1 collision td", "Did you mean --alpha?"),
        ("run collision td --lambda=0.9", "Did you mean --lam?"),
        ("run collision td --num_tilings 2", "Did you mean --num-tilings?"),
        ("run collision td -steps 2", "Did you mean --steps?"),
        ("sweep collision --otu here", "Did you mean --out?"),
        ("run collision td --shrink 2", "--param shrink=VALUE"),
        ("--verison", "Did you mean --version?"),
    ],
)
def test_a_mistyped_flag_gets_a_suggestion(capsys, line, advice):
    with pytest.raises(SystemExit, match="2"):
        main(line.split())
    assert advice in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sweep boyan --param runs=3 --out nowhere", "'runs' is not one"),
        ("run boyan td --alpha 0.1 --param alpha=0.2", "given twice"),
        ("run boyan td --env-arg id=3", "can't be made with the arguments id"),
        ("run boyan td --env-arg max_episode_steps=2.5", "max_episode_steps must be"),
        (f"analyze {ROOT}/examples/own_task.py:machine --env-arg task=1", "no argument 'task'"),
        ("analyze CartPole-v1", "not a tabular"),
    ],
)
def test_names_that_are_taken(offpol, line, message):
    assert message in offpol(line, status=2)


@pytest.mark.parametrize("line", ["analyze Clipped-v0", "run Clipped-v0 td"])
def test_an_id_whose_wrappers_change_the_task(offpol, monkeypatch, line):
    monkeypatch.setitem(gym.registry, "Clipped-v0", gym.wrappers.ClipReward(make("Boyan"), -1, 1).spec)
    assert "can't apply ClipReward" in offpol(line, status=2)


def test_a_map_named_like_an_env(offpol, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "baird").write_text("..H..")
    assert "5, 4" in offpol("analyze ./baird")
    main(["analyze", "baird"])
    assert "write ./baird" in capsys.readouterr().err


def test_an_odd_task_in_the_terminal(offpol, tmp_path):
    """A is 0 at this discount, and every value is 1e-9 / (1 - 5/6)."""
    (tmp_path / "own.py").write_text("""
from offpol_gym import TabularTask
task = TabularTask([[[1, 0], [0, 1]]] * 2, behavior=[0.5, 0.5], targets=[0, 1], cumulants=1e-9, discounts=5 / 6,
                   features=[[1], [2]], name="a\\x1b[2J\\rb")
""")
    out = offpol(f"analyze {tmp_path}/own.py:task --lam 0")
    assert re.search(r"at the start +6.000e-09", out) and re.search("excursion.*no fixed point", out)
    assert r"a\x1b[2J\rb" in out and r"a\x1b[2J\rb" in offpol(f"run {tmp_path}/own.py:task td --steps 1")


@pytest.mark.parametrize("name", ["", "\u200b", "a\0\x1b\udc80\n\U0001f600"], ids=range(3))
def test_odd_names_in_pictures(name):
    names = {"name": name, "action_names": ["left", "retreat", name], "prediction_names": [name]}
    task = TabularTask([[[1]] * 3], behavior=[0.2, 0.3, 0.5], targets=[1, 0, 0], cumulants=1, **names)
    for mode in ("human", "ansi"):
        env = ShowLearning(ETD(TabularEnv(task), 0.1), mode)
        env.reset(seed=0)
        env.step(2)
        assert not set(env.render() or "") & set("\0\x1b\udc80")
        env.close()
    game = playing.Game(TabularEnv(task), 0)
    game.press(pygame.K_LEFT)
    assert game.info["behavior_prob"] == 0.2 and "1: retreat" in game.help and game.frame()


def test_a_log_gets_a_few_lines_and_a_terminal_a_bar(capsys, monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: 10 * next(clock)))
    list(progress.with_progress("Working", range(1000)))
    log = capsys.readouterr().err
    assert re.findall(r"^Working (\d+)%", log, re.MULTILINE) == [str(n) for n in range(0, 101, 10)] and "\r" not in log
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    list(progress.with_progress("Working", range(1000)))
    assert "\rWorking   0%|" in capsys.readouterr().err
