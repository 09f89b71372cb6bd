"""The compiler's code generator: turn a computation graph into a kernel, a function in machine code.

There are three kinds of kernel:

- `step_kernel` takes one step of one learner. Its SIMD lanes are predictions.
- `gather_kernel` builds the active set of a sparse step.
- `sweep_kernel` takes many steps of a sweep, and sums their errors. Its SIMD lanes are parameter settings.
  `sweep_emitters` writes its code, and `sweep_layout` describes its arguments.

They share `simd`, which emits arithmetic and loops, `feature_loops`, which emits a graph as loops over the features,
and `jit`, which turns LLVM IR into machine code. Kernels check no index, shape or type: their callers must.
"""
