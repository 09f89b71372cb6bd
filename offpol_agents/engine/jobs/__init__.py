"""Run a sweep's jobs, on compiled kernels or on NumPy."""
