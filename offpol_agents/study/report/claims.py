"""The paper's main claims, each judged on the fresh reruns of the best settings."""

import math
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from offpol_agents.study.report import labels
from offpol_agents.study.sweeps.paper import COLLISION, FIXED_ETA, HIGH_VARIANCE, LAMBDAS, ROOMS, SIDE_EXPERIMENTS
from offpol_agents.study.sweeps.results import Results, select
from offpol_gym.checks import Array

HOLDS, FAILS, UNDECIDED = "holds", "does not hold", "undecided"
TOLERANCE = 0.2  # our reading of "similar" and "about"
MIN_RUNS = 5


class Pick(NamedTuple):
    learner: str
    lam: float | None = 0.0  # None for the best of all
    correction: str = "full"


class Claim(NamedTuple):
    text: str
    env: str
    first: Pick
    relation: Literal["below", "similar", "between"]
    second: Pick | tuple[float, float]
    criterion: str = "final"
    experiment: str | None = None


class Finding(NamedTuple):
    claim: Claim
    figures: list[tuple[str, float]]
    allowed: tuple[float, float]  # where the claim puts the mean, or the difference of the means
    interval: tuple[float, float] | None
    verdict: str


def _about(value: float) -> tuple[float, float]:
    return value * (1 - TOLERANCE), value * (1 + TOLERANCE)


def _claims() -> Iterator[Claim]:
    td, gtd, etd, both = Pick("TD"), Pick("GTD"), Pick("ETD"), (COLLISION, ROOMS)
    yield Claim("ETD(0) ends at about 0.1", COLLISION, etd, "between", _about(0.1))
    for pick in (td, gtd):
        yield Claim(f"{pick.learner}(0) ends at about 0.3", COLLISION, pick, "between", _about(0.3))
    for env in both:
        for pick in (td, gtd, Pick("AltLifeTD")):
            yield Claim(f"ETD(0) ends below {pick.learner}(0)", env, etd, "below", pick)
        yield Claim("Traces lower TD's final error", env, Pick("TD", 0.9), "below", td)
        for name in ("TD", "GTD"):
            yield Claim(f"At λ = 0.9, {name} and ETD end alike", env, Pick(name, 0.9), "similar", Pick("ETD", 0.9))
        yield Claim("Once tuned, HTD(0) and GTD(0) end alike", env, Pick("HTD"), "similar", gtd)
        yield Claim("ETDBeta(0) and ETD(0) end alike", env, Pick("ETDBeta"), "similar", etd)
    yield Claim("GTD(0) ends below TD(0)", ROOMS, gtd, "below", td)
    yield Claim("GTD(0) learns faster than ETD(0)", ROOMS, gtd, "below", etd, "auc")
    for name in ("GTD", "GTD2"):
        proximal = Pick(f"Proximal{name}")
        yield Claim(f"Proximal{name}(0) ends below {name}(0)", COLLISION, proximal, "below", Pick(name))
        yield Claim(f"Proximal{name}(0) ends a bit above 0.1", COLLISION, proximal, "between", (0.1, 0.15))
        yield Claim(f"Proximal{name}(0) and {name}(0) end alike", ROOMS, proximal, "similar", Pick(name))
    yield Claim("At η = 2.56, HTD(0) learns faster than GTD(0)", COLLISION, Pick("HTD"), "below", gtd, "auc", FIXED_ETA)
    for env in (ROOMS, HIGH_VARIANCE):
        yield Claim("ETDBeta(0) learns faster than ETD(0)", env, Pick("ETDBeta"), "below", etd, "auc")
    for name in ("TreeBackup", "VTrace", "ABTD"):
        text = f"At λ = 0.9, {name} learns faster than GTD"
        yield Claim(text, HIGH_VARIANCE, Pick(name, 0.9), "below", Pick("GTD", 0.9), "auc")
    for pick in (gtd, etd):
        yield Claim(f"{pick.learner}(0) ends below TreeBackup(0)", HIGH_VARIANCE, pick, "below", Pick("TreeBackup"))
    for pick in (td, etd):
        text = f"{pick.learner}(0) ends lower with ρ on the whole TD error"
        yield Claim(text, COLLISION, pick, "below", pick._replace(correction="partial"))
    for criterion, verb in (("final", "ends below"), ("auc", "learns faster than")):
        text = f"ETD at its best λ {verb} TD(1)"
        yield Claim(text, HIGH_VARIANCE, Pick("ETD", None), "below", Pick("TD", 1.0), criterion, LAMBDAS)


def judge(samples: Array, allowed: tuple[float, float]) -> tuple[tuple[float, float] | None, str]:
    """A 95% bootstrap interval for the mean, and whether it lies inside `allowed`, outside it, or across."""
    if len(samples) < MIN_RUNS or not np.isfinite(samples).all():
        return None, UNDECIDED
    rng = np.random.default_rng(0)
    means = [rng.choice(samples, (100, len(samples))).mean(1) for _ in range(100)]
    low, high = np.quantile(means, [0.025, 0.975]).tolist()
    if allowed[0] < low and high < allowed[1]:
        return (low, high), HOLDS
    return (low, high), FAILS if high <= allowed[0] or low >= allowed[1] else UNDECIDED


def _is_usual(results: Results, row: Any) -> bool:
    """Whether the row is of the learner that the paper means. A cap on ρ changes what VTrace predicts."""
    capped = math.isfinite(row.get("rho_bar", math.inf))
    return set(labels.variants(results, row)) <= {"partial"} and not capped


def findings(results: Results) -> list[Finding]:
    """The claims that these results bear on: those about our own learners, on a task as the paper ran it."""
    experiments = results.manifest["request"]["experiments"]
    faithful = [
        e["name"]
        for e in experiments
        if e["metric"] == "value_error"
        and labels.is_built_in(e)
        and (e["features_follow_seed"] or e["env"] != COLLISION)
    ]
    bests = {criterion: results.best(criterion, experiment=faithful) for criterion in labels.CRITERIA}
    found = []
    for claim in sorted(_claims(), key=lambda claim: (COLLISION, ROOMS, HIGH_VARIANCE).index(claim.env)):
        best = bests[claim.criterion]
        best = best[best["env"] == claim.env]
        side = best["experiment"].isin(list(SIDE_EXPERIMENTS))
        best = best[best["experiment"] == claim.experiment] if claim.experiment else best[~side]
        picks, samples = [pick for pick in (claim.first, claim.second) if isinstance(pick, Pick)], {}
        for pick in picks:
            rows = select(best[best["learner"] == pick.learner], correction=pick.correction)
            rows = rows if pick.lam is None else select(rows, lam=pick.lam)
            rows = rows[np.array([_is_usual(results, row) for _, row in rows.iterrows()], dtype=bool)]
            if len(rows):
                rerun = results.rerun(rows[claim.criterion].idxmin())
                samples[labels.series(results, rerun)] = results.scores(rerun.name)[claim.criterion].to_numpy()
        if len(samples) == len(picks):
            found.append(_finding(claim, samples))
    return found


@np.errstate(invalid="ignore")
def _finding(claim: Claim, samples: dict[str, Array]) -> Finding:
    first, *others = samples.values()
    if isinstance(claim.second, Pick):
        margin = TOLERANCE * others[0].mean()
        allowed = (-np.inf, 0.0) if claim.relation == "below" else (-margin, margin)
        first = first - others[0]  # the two saw the same steps, so runs pair up
    else:
        allowed = claim.second
    figures = [(name, float(values.mean())) for name, values in samples.items()]
    return Finding(claim, figures, allowed, *judge(first, allowed))
