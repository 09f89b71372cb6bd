"""The compiler's front end: trace an update rule into a computation graph, and analyze that graph.

`tracing` calls a rule on the symbolic values of `symbols`, which record its operations. It then optimizes the graph
with `simplify` and returns a `Program`. `dependencies` tells which nodes and inputs a value depends on.

Two more analyses read a graph. `sparsity` proves that a step may skip the inactive features, and `linearity` proves
that a rule is linear in its traces. `row_by_row` is the fallback for a user's rule that can't take a batch.
"""
