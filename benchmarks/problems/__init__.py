"""The tasks and logs that the benchmarks and tests share."""
