"""Run a sweep's jobs. A job is many parameter settings of one rule, over some runs of one tabular task.

`task_tables` turns the task into flat arrays, and `trajectories` samples the steps of a run from them. `job` defines
a job and its results. `scoring` is the entry point, and hands the job to one of two back ends that give the same
results: `compiled_backend`, which runs kernels from the Numba loops in `driver`, or `numpy_backend`, which works for
any rule. `array_cache` lets jobs share their sampled steps.
"""
