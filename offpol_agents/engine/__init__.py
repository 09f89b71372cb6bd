"""Runs many parameter settings of one rule at once. Internal: `offpol_agents.study` is its public face.

`tracing` records a rule as a graph, `problem` prepares a task for it, and `streams` replays the env.
`compiled` runs the graph through `codegen`; `batched` runs the rule on NumPy instead. Only `compiled` and
`codegen` need Numba.
"""
