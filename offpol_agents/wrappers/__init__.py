"""The learners as Gymnasium wrappers, and the other ways to work with one env.

- `learners.py` has the built-in learner classes, such as `GTD`. Their update rules are in `offpol_agents.rules`.
- `log_learners.py` has `SVRG` and `SAGA`, and `custom_rules.py` makes a learner class from a user's rule.
- `base.py` is their base class, which gets its `reset` and `step` from `feeding.py`.
- `loop.py` runs a learner under the behavior policy, and `log_wrapper.py` writes an env's steps to a log.
- `names.py` finds envs and learners by their short names.

Stored `EnvSpec`s look the learner classes up in this module, so they must stay importable from it.
"""

from offpol_agents.wrappers.learners import (
    ABTD,
    BASELINES,
    ETD,
    GTD,
    GTD2,
    HTD,
    LEARNERS,
    LSETD,
    LSTD,
    PAPER_LEARNERS,
    TD,
    TDRC,
    AltLifeTD,
    AutoTD,
    ETDBeta,
    GradientABTD,
    GradientTreeBackup,
    LSAltTD,
    ProximalGTD,
    ProximalGTD2,
    TreeBackup,
    VTrace,
)
