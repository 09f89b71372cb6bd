"""Turns a rule into fast code. Internal.

`tracing` records a rule as a graph. For one learner, `sparsity` proves which features a step may leave out, and
`step` compiles that step. For a sweep, `problem` prepares a task, `streams` replays its env, and `scoring` runs the
graph through `compiled` and `codegen`, or the rule on NumPy through `batched`. Those two need Numba, and
`step`, `gather`, `jit` and `lanes` its compiler.
"""
