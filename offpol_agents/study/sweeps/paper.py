"""The experiments and comparisons of Ghiassian et al. (2018)."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from offpol_agents.study.sweeps.grid import (
    PAPER_GRID,
    PAPER_RUNS,
    Experiment,
    Grid,
    Setting,
    learner_grids,
    make_experiment,
)
from offpol_agents.study.sweeps.tabular_source import TabularSource
from offpol_gym.tasks import Task

COLLISION = "OffPolicy/Collision-v0"
ROOMS = "OffPolicy/FourRooms-v0"
HIGH_VARIANCE = "OffPolicy/HighVarianceFourRooms-v0"
# The arguments that make each env the paper's task.
TASKS: dict[str, dict[str, Any]] = {COLLISION: {"retreat": "continue"}, ROOMS: {}, HIGH_VARIANCE: {}}

# The names of the experiments, by env where there is one for each. The main ones sweep all the learners.
MAIN = {COLLISION: "collision", ROOMS: "four-rooms", HIGH_VARIANCE: "high-variance"}
FIXED_ETA = "hybrid-eta"
AGAINST_TD_1 = {COLLISION: "emphatic-collision", ROOMS: "emphatic-four-rooms", HIGH_VARIANCE: "emphatic-lambda"}
ALPHA_H = {env_id: f"alpha-h-{name}" for env_id, name in MAIN.items()}
# The title of each experiment but the main ones.
SIDE_EXPERIMENTS = {
    FIXED_ETA: "HTD against GTD at η = 2.56",
    **dict.fromkeys(AGAINST_TD_1.values(), "ETD(λ) against TD(1)"),
    **dict.fromkeys(ALPHA_H.values(), "Proximal methods, with 0.01·4ᵏ read as α_h"),
}
QUICK_STUDY_NOTE = (
    "This is the quick study: a fifth of the paper's runs, a quarter of its steps, and half of its second step sizes."
)

# The looks of the sequential test: claims are judged when the fresh runs number these multiples of an experiment's.
LOOKS = (1, 2, 4)
EXTRA_LSTD_LAMBDA = 0.9  # the paper also draws LSTD at this λ wherever a learner has two sets of weights

PROXIMAL = ("GTD", "GTD2", "ProximalGTD", "ProximalGTD2")


class Comparison(NamedTuple):
    """Some learners that the paper shows in one figure."""

    name: str  # used in file names
    title: str
    learners: tuple[str, ...]


COMPARISONS = (
    Comparison("corrections", "Prior and posterior corrections", ("TD", "AltLifeTD", "GTD", "ETD")),
    Comparison("proximal", "Proximal methods", PROXIMAL),
    Comparison("hybrid", "Hybrid updates", ("GTD", "HTD")),
    Comparison("beta", "Emphasis with β", ("ETD", "ETDBeta")),
    Comparison("bootstrapping", "Action-dependent bootstrapping", ("GTD", "ETD", "TreeBackup", "VTrace", "ABTD")),
)


class AlphaHGrid(Grid):
    """A grid over the second step size itself, `alpha_h`. Each setting's η is then α_h / α."""

    def manifest_entry(self) -> dict[str, Any]:
        return {name: values for name, values in super().manifest_entry().items() if name != "eta"}

    def settings(self, task: Task | None) -> Iterator[Setting]:
        for combination in self.combinations():
            alpha_h = combination.pop("alpha_h")
            setting = self.method.parameters({**combination, "eta": alpha_h / combination["alpha"]}, task)
            yield {**setting, "alpha_h": alpha_h}


def alpha_h_grids(source: TabularSource, values: list[float]) -> tuple[Grid, ...]:
    """Make the grids of the proximal comparison at λ = 0, with these as the values of α_h and not of η."""
    axes = {"lam": [0.0], "alpha_h": values, "alpha": PAPER_GRID["alpha"]}
    return tuple(AlphaHGrid(grid.method, axes) for grid in learner_grids(PROXIMAL, source, {}))


def experiments(quick: bool, tasks: Mapping[str, Mapping[str, Any]] = TASKS) -> list[Experiment]:
    """List the experiments of the study.

    Args:
        quick: whether to make them smaller, as `QUICK_STUDY_NOTE` describes.
        tasks: the arguments of each of the three envs, by its id.
    """
    sources = {env_id: TabularSource(env_id, env_args, "value_error") for env_id, env_args in tasks.items()}
    second_step_sizes = PAPER_GRID["eta"][::2] if quick else PAPER_GRID["eta"]

    def experiment(name: str, env_id: str, grids: tuple[Grid, ...], runs: int = PAPER_RUNS) -> Experiment:
        has_second_weights = any("eta" in grid.method.defaults for grid in grids)
        extra_lstd_lambdas = (EXTRA_LSTD_LAMBDA,) if has_second_weights else ()
        return replace(make_experiment(name, sources[env_id], grids, runs, None), extra_lstd_lambdas=extra_lstd_lambdas)

    def all_learners(env_id: str, **values: object) -> Experiment:
        grids = learner_grids(None, sources[env_id], {"eta": second_step_sizes, **values})
        return experiment(MAIN[env_id], env_id, grids)

    def etd_against_td_1(env_id: str, lams: list[float], runs: int = PAPER_RUNS) -> Experiment:
        etd = learner_grids("ETD", sources[env_id], {"lam": lams})
        td_1 = learner_grids("TD", sources[env_id], {"lam": 1})
        return experiment(AGAINST_TD_1[env_id], env_id, etd + td_1, runs)

    full_size = [
        all_learners(COLLISION, correction=["full", "partial"]),
        all_learners(ROOMS),
        all_learners(HIGH_VARIANCE),
        experiment(FIXED_ETA, COLLISION, learner_grids(["GTD", "HTD"], sources[COLLISION], {"lam": 0, "eta": 2.56})),
        etd_against_td_1(COLLISION, PAPER_GRID["lam"]),
        etd_against_td_1(ROOMS, PAPER_GRID["lam"]),
        etd_against_td_1(HIGH_VARIANCE, [0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 1], runs=200),
    ]
    for env_id, source in sources.items():
        full_size.append(experiment(ALPHA_H[env_id], env_id, alpha_h_grids(source, second_step_sizes)))
    if quick:
        return [replace(full, runs=full.runs // 5, steps=full.steps // 4) for full in full_size]
    return full_size
