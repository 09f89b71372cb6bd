"""A small compiler for update rules, and the back ends that run sweeps. Nothing here is public.

Each subfolder imports only those listed before it:

- `graph/` is the front end. It traces a rule into a computation graph, and proves which optimizations are safe.
- `llvm/` is the code generator. It turns a graph into a kernel: a function in machine code. It needs Numba.
- `jobs/` runs many parameter settings of a rule on a tabular task, either on kernels or on NumPy.

A single learner uses only the first two, from `core/`. `disable_jit` turns compiling off for debugging.
"""
