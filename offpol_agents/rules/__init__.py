"""Update rules: pure functions `(state, transition, params) -> state`.

The wrappers call them on NumPy arrays, and sweeps compile the very same functions. To write your own, see `from_rule`.

`base` defines what a rule reads and returns, and `traces` the eligibility traces. The built-in rules are in `td`
(TD, emphatic TD, Tree Backup, V-trace, ABTD and least squares), `gradient_td` (the gradient-TD family), `auto`
(AutoTD) and `svrg_saga`.
"""

from offpol_agents.rules.base import Params, Rule, State, Transition, dot, lam_next

__all__ = ["Params", "Rule", "State", "Transition", "dot", "lam_next"]
