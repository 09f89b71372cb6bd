"""The experiments and comparisons of Ghiassian et al. (2018)."""

from offpol_agents.study.sweeps.grid import PAPER_GRID, PAPER_RUNS, Experiment, experiment, grids
from offpol_agents.study.sweeps.source import Source

COLLISION = "OffPolicy/Collision-v0"
ROOMS = "OffPolicy/FourRooms-v0"
HIGH_VARIANCE = "OffPolicy/HighVarianceFourRooms-v0"

FIXED_ETA = "hybrid-eta"
LAMBDAS = "emphatic-lambda"
SIDE_EXPERIMENTS = {FIXED_ETA: "HTD against GTD at η = 2.56", LAMBDAS: "ETD(λ) against TD(1)"}
QUICK = "This is the quick study: a fifth of the paper's runs, a quarter of its steps, and half of its values of η."

# A name for files, a title, and the learners.
COMPARISONS = (
    ("corrections", "Prior and posterior corrections", ("TD", "AltLifeTD", "GTD", "ETD")),
    ("proximal", "Proximal methods", ("GTD", "GTD2", "ProximalGTD", "ProximalGTD2")),
    ("hybrid", "Hybrid updates", ("GTD", "HTD")),
    ("beta", "Emphasis with β", ("ETD", "ETDBeta")),
    ("bootstrapping", "Action-dependent bootstrapping", ("GTD", "ETD", "TreeBackup", "VTrace", "ABTD")),
)


def experiments(quick: bool) -> list[Experiment]:
    collision, rooms, high = (Source(env, {}, "value_error") for env in (COLLISION, ROOMS, HIGH_VARIANCE))
    eta = {"eta": PAPER_GRID["eta"][:: 2 if quick else 1]}
    emphatic = grids("ETD", high, {"lam": [0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 1]})
    listed = [
        ("collision", collision, grids(None, collision, {**eta, "correction": ["full", "partial"]}), PAPER_RUNS),
        ("four-rooms", rooms, grids(None, rooms, eta), PAPER_RUNS),
        ("high-variance", high, grids(None, high, eta), PAPER_RUNS),
        (FIXED_ETA, collision, grids(["GTD", "HTD"], collision, {"lam": 0, "eta": 2.56}), PAPER_RUNS),
        (LAMBDAS, high, emphatic + grids("TD", high, {"lam": 1}), 200),
    ]
    full = [experiment(*entry, steps=None) for entry in listed]
    return [Experiment(e.name, e.source, e.grids, e.runs // 5, e.steps // 4) for e in full] if quick else full
