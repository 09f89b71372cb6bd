"""The built-in learner classes.

A class here is only a signature and a docstring. Its `rule=` is the function that computes its update:

- `offpol_agents/rules/td.py` has TD, emphatic TD, Tree Backup, V-trace, ABTD, and the sums for least squares.
- `offpol_agents/rules/gradient_td.py` has the gradient-TD family: GTD, GTD2, HTD, TDRC and their variants.
- `offpol_agents/rules/auto.py` has AutoTD.
- `offpol_agents/rules/traces.py` has the eligibility traces and state weightings that they share.

`LearnerWrapper.__init_subclass__` explains the other class keywords. It also adds the notation and the arguments to
each docstring. `offpol list` prints a docstring's first line, so that line must stand alone.
"""

from __future__ import annotations

import math
from typing import Literal

from numpy.typing import ArrayLike

from offpol_agents.features import Features
from offpol_agents.rules import auto, gradient_td, td, traces
from offpol_agents.sources.env_handle import Env
from offpol_agents.wrappers.base import Lambda, LearnerWrapper, StepSize, constructor
from offpol_gym.predictions import Policy

Correction = Literal["full", "partial"]
Weighting = Literal["excursion", "emphatic", "alternative-life"]


class _OneStepSize(LearnerWrapper):
    """The signature of the learners that have one set of weights."""

    @constructor
    def __init__(
        self,
        env: Env,
        alpha: StepSize,
        lam: Lambda = 0.0,
        *,
        correction: Correction = "full",
        initial_weights: ArrayLike | None = None,
        features: Features | None = None,
        behavior: Policy | None = None,
    ) -> None: ...


class _TwoStepSizes(LearnerWrapper):
    """The signature of the gradient-TD learners, whose secondary weights have a step size of their own."""

    @constructor
    def __init__(
        self,
        env: Env,
        alpha: StepSize,
        lam: Lambda = 0.0,
        *,
        eta: float = 1.0,
        weighting: Weighting = "excursion",
        correction: Correction = "full",
        initial_weights: ArrayLike | None = None,
        features: Features | None = None,
        behavior: Policy | None = None,
    ) -> None: ...


class _LeastSquares(LearnerWrapper):
    """The signature of the least-squares learners, which have no step size."""

    @constructor
    def __init__(
        self, env: Env, lam: Lambda = 0.0, *, features: Features | None = None, behavior: Policy | None = None
    ) -> None: ...


class TD(_OneStepSize, rule=td.td):
    """Off-policy temporal-difference learning, TD(λ). It is simple and quick, but can diverge.

        z ← γλρ_{t−1} z + i x
        w ← w + α δz

    Source: Sutton (1988); Precup, Sutton and Singh (2000).

    Update rule: `offpol_agents.rules.td.td`.
    """


class AltLifeTD(_OneStepSize, rule=td.alt_life_td, weighting="alternative-life"):
    """Alternative-life TD(λ), which weights states as the target policy would visit them. It needs episodes.

        m = i · (the product of the episode's earlier ρ)
        z ← γλρ_{t−1} z + m x
        w ← w + α δz

    Source: Precup, Sutton and Dasgupta (2001).

    Update rule: `offpol_agents.rules.td.alt_life_td`.
    """


class GTD(_TwoStepSizes, rule=gradient_td.gtd):
    """Gradient TD(λ): TD with a gradient correction. At λ = 0 it is known as TDC.

        z ← γλρ_{t−1} z + m x
        w ← w + α [δz − γ′(1−λ)(h·zᵨ)x′]
        h ← h + ηα [δz − m(h·x)x]

    Source: Sutton et al. (2009); Maei (2011).

    Update rule: `offpol_agents.rules.gradient_td.gtd`.
    """


class GTD2(_TwoStepSizes, rule=gradient_td.gtd2):
    """Gradient TD 2, GTD2(λ), which descends the mean squared projected Bellman error (MSPBE).

        z ← γλρ_{t−1} z + m x
        w ← w + α [m(h·x)x − γ′(1−λ)(h·zᵨ)x′]
        h ← h + ηα [δz − m(h·x)x]

    The TD error reaches w only through the secondary weights h.

    Source: Sutton et al. (2009).

    Update rule: `offpol_agents.rules.gradient_td.gtd2`.
    """


class HTD(_TwoStepSizes, rule=gradient_td.htd):
    """Hybrid TD(λ): a gradient-TD method that reduces to TD whenever the data are on-policy.

        z ← γλρ_{t−1} z + m x
        z_b ← γλ z_b + m x
        w ← w + α [δz + (x − γ′x′)((zᵨ − z_b)·h)]
        h ← h + ηα [δz − (x − γ′x′)(z_b·h)]

    z_b is a second eligibility trace, which has no ratios.

    Source: Maei (2011); Hackman (2012); White and White (2016).

    Update rule: `offpol_agents.rules.gradient_td.htd`.
    """


class ProximalGTD(_TwoStepSizes, rule=gradient_td.proximal_gtd):
    """Proximal gradient TD(λ): GTD with a mirror-prox step.

        (w½, h½) = (w, h) + GTD's step at (w, h)
        (w, h) ← (w, h) + GTD's step at (w½, h½)

    Source: Mahadevan et al. (2014); Liu et al. (2015).

    Update rule: `offpol_agents.rules.gradient_td.proximal_gtd`.
    """


class ProximalGTD2(_TwoStepSizes, rule=gradient_td.proximal_gtd2):
    """Proximal gradient TD 2: GTD2(λ) with a mirror-prox step.

        (w½, h½) = (w, h) + GTD2's step at (w, h)
        (w, h) ← (w, h) + GTD2's step at (w½, h½)

    Source: Mahadevan et al. (2014); Liu et al. (2015).

    Update rule: `offpol_agents.rules.gradient_td.proximal_gtd2`.
    """


class ETD(_OneStepSize, rule=td.etd, weighting="emphatic"):
    """Emphatic TD(λ), which is stable off-policy with only one set of weights.

        F ← ρ_{t−1} γ F + i
        m = λi + (1−λ)F
        z ← γλρ_{t−1} z + m x
        w ← w + α δz

    F is the follow-on trace, and m is the emphasis.

    Source: Sutton, Mahmood and White (2016).

    Update rule: `offpol_agents.rules.td.etd`.
    """


class ETDBeta(LearnerWrapper, rule=td.etd_beta, weighting="emphatic"):
    """Emphatic TD(λ, β), whose follow-on trace decays by β. It is TD at β = 0 and ETD at β = γ.

        F ← ρ_{t−1} β F + i, or F ← i where γ = 0
        m = λi + (1−λ)F
        z ← γλρ_{t−1} z + m x
        w ← w + α δz

    F is the follow-on trace, and m is the emphasis.

    Source: Hallak, Tamar, Munos and Mannor (2016).

    Update rule: `offpol_agents.rules.td.etd_beta`.
    """

    @constructor
    def __init__(
        self,
        env: Env,
        alpha: StepSize,
        lam: Lambda = 0.0,
        *,
        beta: float,
        correction: Correction = "full",
        initial_weights: ArrayLike | None = None,
        features: Features | None = None,
        behavior: Policy | None = None,
    ) -> None: ...


class TreeBackup(_OneStepSize, rule=td.tree_backup, decay=traces.tree_backup_decay):
    """Tree Backup(λ) for state values, whose trace has no importance sampling ratios.

        z ← γλπ_{t−1} z + i x
        w ← w + α δz

    Source: Precup, Sutton and Singh (2000).

    Update rule: `offpol_agents.rules.td.tree_backup`.
    """


class VTrace(LearnerWrapper, rule=td.vtrace, decay=traces.vtrace_decay):
    """V-trace(λ): TD(λ) with truncated importance sampling ratios.

        z ← γλ min(c_bar, ρ_{t−1}) z + i x
        w ← w + α δz, with min(rho_bar, ρ_t) for ρ_t

    Source: Espeholt et al. (2018).

    Update rule: `offpol_agents.rules.td.vtrace`.
    """

    @constructor
    def __init__(
        self,
        env: Env,
        alpha: StepSize,
        lam: Lambda = 0.0,
        *,
        c_bar: float = 1.0,
        rho_bar: float = math.inf,
        correction: Correction = "full",
        initial_weights: ArrayLike | None = None,
        features: Features | None = None,
        behavior: Policy | None = None,
    ) -> None: ...


class ABTD(LearnerWrapper, rule=td.abtd, decay=traces.abtd_decay):
    """Action-dependent bootstrapping TD, ABTD(ζ), whose trace has no importance sampling ratios.

        ψ = 2ζψ_0 + max(0, 2ζ − 1)(ψ_max − 2ψ_0)
        ν = min(ψ, 1 / max(b, π))
        z ← γ ν_{t−1} π_{t−1} z + i x
        w ← w + α δz

    Source: Mahmood, Yu and Sutton (2017); for state values, Ghiassian et al. (2018).

    Update rule: `offpol_agents.rules.td.abtd`.
    """

    @constructor
    def __init__(
        self,
        env: Env,
        alpha: StepSize,
        zeta: float = 0.0,
        *,
        psi_0: float | None = None,
        psi_max: float | None = None,
        correction: Correction = "full",
        initial_weights: ArrayLike | None = None,
        features: Features | None = None,
        behavior: Policy | None = None,
    ) -> None: ...


class GradientABTD(LearnerWrapper, rule=gradient_td.gradient_abtd, decay=traces.abtd_decay):
    """Gradient action-dependent bootstrapping TD: ABTD(ζ) with a correction that makes it stable.

        z ← γ ν_{t−1} π_{t−1} z + i x
        w ← w + α [δz − γ′(1 − ν_t b_t)(h·zᵨ)x′]
        h ← h + ηα [δz − i(h·x)x]

    ν is as in `ABTD`.

    Source: the appendix of Ghiassian et al. (2018).

    Update rule: `offpol_agents.rules.gradient_td.gradient_abtd`.
    """

    @constructor
    def __init__(
        self,
        env: Env,
        alpha: StepSize,
        zeta: float = 0.0,
        *,
        eta: float = 1.0,
        psi_0: float | None = None,
        psi_max: float | None = None,
        correction: Correction = "full",
        initial_weights: ArrayLike | None = None,
        features: Features | None = None,
        behavior: Policy | None = None,
    ) -> None: ...


class GradientTreeBackup(LearnerWrapper, rule=gradient_td.gradient_tree_backup, decay=traces.tree_backup_decay):
    """Gradient Tree Backup(λ), which reaches Tree Backup's fixed point stably, by GTD2's steps.

        z ← γλπ_{t−1} z + i x
        w ← w + α [i(h·x)x − γ′(1 − λ b_t)(h·zᵨ)x′]
        h ← h + ηα [δz − i(h·x)x]

    Source: Touati, Bacon, Precup and Vincent (2018), here for state values.

    Update rule: `offpol_agents.rules.gradient_td.gradient_tree_backup`.
    """

    @constructor
    def __init__(
        self,
        env: Env,
        alpha: StepSize,
        lam: Lambda = 0.0,
        *,
        eta: float = 1.0,
        correction: Correction = "full",
        initial_weights: ArrayLike | None = None,
        features: Features | None = None,
        behavior: Policy | None = None,
    ) -> None: ...


class TDRC(LearnerWrapper, rule=gradient_td.tdrc):
    """TD with regularized corrections: GTD(λ) with its secondary weights pulled toward 0.

        z ← γλρ_{t−1} z + m x
        w ← w + α [δz − γ′(1−λ)(h·zᵨ)x′]
        h ← h + ηα [δz − m(h·x)x − m · regularization · h]

    Source: Ghiassian, Patterson, Garg, Gupta, White and White (2020).

    Update rule: `offpol_agents.rules.gradient_td.tdrc`.
    """

    @constructor
    def __init__(
        self,
        env: Env,
        alpha: StepSize,
        lam: Lambda = 0.0,
        *,
        eta: float = 1.0,
        regularization: float = 1.0,
        weighting: Weighting = "excursion",
        correction: Correction = "full",
        initial_weights: ArrayLike | None = None,
        features: Features | None = None,
        behavior: Policy | None = None,
    ) -> None: ...


class AutoTD(LearnerWrapper, rule=auto.auto_td, decay=None):
    """Automatic TD(λ), which sets its own step sizes. It has no proof of convergence.

    In outline, with a fast iterate u, a step size α_j for each feature, and N steps so far:

        α_j ∝ 1 / (the feature's scale² · √(its visits · the share of δ that is noise))
        z ← γλρ z + ρ i α x, as a dutch trace, cut where ratios make it too long
        u ← u + δ z, with a residual-gradient term while values run away
        w ← w + (4 / N)(u − w), and faster while errors share a sign

    Source: this project. docs/auto.md says where its ideas come from.

    Update rule: `offpol_agents.rules.auto.auto_td`.
    """

    @constructor
    def __init__(
        self,
        env: Env,
        lam: Lambda = 0.9,
        horizon: float | None = None,
        *,
        initial_weights: ArrayLike | None = None,
        features: Features | None = None,
        behavior: Policy | None = None,
    ) -> None: ...


class LSTD(_LeastSquares, rule=td.sum_td, weighting="excursion", correction="full"):
    """Least-squares TD(λ), which solves for TD's fixed point on the data so far.

        A ← A + zᵨ(x − γ′x′)ᵀ
        b ← b + R zᵨ
        w = the solution of Aw = b with least norm

    It solves only when its weights are read. The trace is that of `TD`, and this b is a vector, not the behavior.

    Source: Bradtke and Barto (1996); Boyan (1999).

    Update rule: `offpol_agents.rules.td.sum_td`.
    """


class LSETD(LearnerWrapper, rule=td.sum_td, weighting="emphatic", correction="full"):
    """Least-squares emphatic TD(λ), which solves for ETD's fixed point on the data so far.

        A ← A + zᵨ(x − γ′x′)ᵀ
        b ← b + R zᵨ
        w = the solution of Aw = b with least norm

    It solves only when its weights are read. The trace is that of `ETD`, or of `ETDBeta` if `beta` is given. This b is
    a vector, not the behavior.

    Source: Ghiassian et al. (2018).

    Update rule: `offpol_agents.rules.td.sum_td`.
    """

    @constructor
    def __init__(
        self,
        env: Env,
        lam: Lambda = 0.0,
        *,
        beta: float | None = None,
        features: Features | None = None,
        behavior: Policy | None = None,
    ) -> None: ...


class LSAltTD(_LeastSquares, rule=td.sum_td, weighting="alternative-life", correction="full"):
    """Least-squares alternative-life TD(λ), which solves for AltLifeTD's fixed point on the data so far.

        A ← A + zᵨ(x − γ′x′)ᵀ
        b ← b + R zᵨ
        w = the solution of Aw = b with least norm

    It solves only when its weights are read. The trace is that of `AltLifeTD`, and this b is a vector, not the
    behavior.

    Source: Ghiassian et al. (2018).

    Update rule: `offpol_agents.rules.td.sum_td`.
    """


# The learners and the baselines that Ghiassian et al. (2018) compare, and then the others.
PAPER_LEARNERS = (TD, AltLifeTD, GTD, GTD2, HTD, ProximalGTD, ProximalGTD2, ETD, ETDBeta, TreeBackup, VTrace, ABTD)
BASELINES = (LSTD, LSETD, LSAltTD)
_OTHER_LEARNERS = (GradientABTD, GradientTreeBackup, TDRC, AutoTD)
LEARNERS: tuple[type[LearnerWrapper], ...] = (*PAPER_LEARNERS, *_OTHER_LEARNERS, *BASELINES)
