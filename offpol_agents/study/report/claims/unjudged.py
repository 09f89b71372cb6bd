"""The statements of the paper that the study can't test, each with the reason."""

from typing import NamedTuple


class Unjudged(NamedTuple):
    """A statement in our words, with the sections or figures that make it, and why it is not judged."""

    source: str
    statement: str
    reason: str


_NO_TEST = "It names no comparison or threshold that a result could fail."
_CAUSE = "It explains a result, and the study measures only the result."
_OTHER_TASKS = "It is about tasks that the study does not run."

UNJUDGED = (
    Unjudged(
        "§5.2",
        "With nearly exact features, the methods hardly differ.",
        "The paper gives neither features nor figures.",
    ),
    Unjudged(
        "§5.3", "Tuning for the area gives up a little final error.", "It follows from how the settings are chosen."
    ),
    Unjudged("§6", "Emphasis is what lowers ETD's error, shrinks its step sizes and frees it from λ.", _CAUSE),
    Unjudged("§6", "The step-size curves of TD and ETD are broad enough to make tuning easy.", _NO_TEST),
    Unjudged("§6", "Large second step sizes are behind GTD(0)'s bad settings on Four Rooms.", _CAUSE),
    Unjudged("Fig. 7", "Many of GTD(0)'s settings come near its best.", _NO_TEST),
    Unjudged("Fig. 8", "GTD(0) balances speed and final error well.", _NO_TEST),
    Unjudged(
        "§7",
        "Earlier studies disagree because of how they tuned the two step sizes.",
        "It is about other papers' runs.",
    ),
    Unjudged("§8", "GTD wants α_h below α near the on-policy case, and above it on Baird's task.", _OTHER_TASKS),
    Unjudged("§8", "HTD's second step size hardly matters near the on-policy case.", _NO_TEST),
    Unjudged("§8", "HTD(0) leads on Collision because many of its transitions are on-policy.", _CAUSE),
    Unjudged("§9, Fig. 62, App. I", "ETDBeta owes its gains to having one more parameter to tune.", _CAUSE),
    Unjudged("Fig. 18", "ETD(0)'s greater variance on Four Rooms is no general trend.", _NO_TEST),
    Unjudged("§10, App. J", "TreeBackup, VTrace and ABTD avoid variance by in effect lowering λ.", _CAUSE),
    Unjudged(
        "Fig. 21",
        "The curves of GTD(0.9) and ETD(0.9) are erratic in time.",
        "The paper gives no measure of that. The variance over runs is judged in its place.",
    ),
    Unjudged(
        "§10, Figs. 51, 52, 56, 60, 62, App. J.3",
        "At λ = 0.9 on the high-variance task, the learners that keep ρ in their traces are noisy.",
        "It gives no threshold. Each learner's variance over runs is judged against its own at λ = 0.",
    ),
    Unjudged(
        "Figs. 23, 48, 51",
        "At λ = 0.9 on the high-variance task, TD, GTD, ETD and ETDBeta end poorly.",
        "It gives no threshold. Their final errors are judged against least squares, as in Fig. 52.",
    ),
    Unjudged(
        "§12",
        "A second step size above the first lowers the risk of divergence in practice.",
        "It is advice from the theory of convergence, and names no task or result.",
    ),
    Unjudged("§12", "Proximal methods cost twice the updates.", "It follows from their definition."),
    Unjudged(
        "§12",
        "Proximal methods often end lower, and ProximalGTD is often the slowest.",
        "It does not say how often. The cases that a caption names are judged.",
    ),
    Unjudged(
        "§12",
        "TreeBackup and VTrace each lead somewhere, and ABTD sometimes leads both.",
        "It does not say where, or by which measure. That ABTD is never far behind is judged.",
    ),
    Unjudged(
        "§6, App. E",
        "λ changes ETD's speed and final error at high variance.",
        "It gives no direction. ETD at its best λ is judged against TD(1), which is ETD(1).",
    ),
    Unjudged("Fig. 27", "AltLifeTD(0.9)'s settings fall into two clusters.", _NO_TEST),
    Unjudged(
        "App. H",
        "At a fixed α, HTD(0.9) depends more on its other parameters than GTD(0.9) does.",
        "It names no α. The two results that it is inferred from are judged.",
    ),
    Unjudged("Fig. 49", "Settings with which GTD(0) matches TD(0) are easy to find.", _NO_TEST),
    Unjudged(
        "App. J.2",
        "Proximal methods have worse fixed points.",
        "All four methods have the same fixed point. Their final errors are judged in its place.",
    ),
    Unjudged("§10, App. J.3", "GTD(0) and HTD(0) solve the high-variance task.", _NO_TEST),
    Unjudged(
        "Figs. 59, 60",
        "How GTD(0.9) and HTD(0.9) compare in these two figures.",
        "Their captions describe the proximal methods instead, and are judged as claims about those.",
    ),
)
