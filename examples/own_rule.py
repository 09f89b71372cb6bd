"""A rule of your own: Sutton's true online emphatic TD(λ).

It is a wrapper like the built-in ones, and a compiled sweep:

    offpol sweep collision --learners etd examples/own_rule.py:TrueOnlineETD --out results/own
"""

from offpol_agents import from_rule
from offpol_agents.rules import dot


@from_rule
def TrueOnlineETD(s, t, p):
    """Emphatic TD(λ) with a dutch trace."""
    delta = t.reward + t.gamma_next * dot(s.w, t.x_next) - dot(s.w, t.x)
    followon = t.rho_prev * t.gamma * s.followon + t.interest
    step = p.alpha * t.rho * (p.lam * t.interest + (1 - p.lam) * followon)
    decayed = t.rho * t.gamma * p.lam * s.z
    carried = decayed - step * dot(decayed, t.x) * t.x
    z = carried + step * t.x
    change = delta * z + s.memo * carried  # memo is how far the last update moved this state's value
    return s._replace(w=s.w + change, z=z, followon=followon, memo=dot(change, t.x_next))


if __name__ == "__main__":
    import gymnasium as gym

    import offpol_agents
    from offpol_agents.study import sweep

    env = TrueOnlineETD(gym.make("OffPolicy/Collision-v0"), alpha=2**-8, lam=0.9)
    print(f"as a wrapper: final error {offpol_agents.run(env, 5000, seed=0)[-1]:.3f}")
    table = sweep("collision", ["ETD", TrueOnlineETD], lam=0.9, runs=10)
    print(table.loc[table.groupby("learner")["final"].idxmin(), ["learner", "alpha", "final", "final_stderr"]])
