"""CPU time and peak memory of reading a Parquet log, at two sizes, each in a new process. Linux only."""

import re
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.timing import verdict
from offpol_agents import read_log

LENGTH = 20  # rows in an episode; every other one ends with no flag
CASES = {
    "16 envs, next_obs": (16, True),
    "16 envs, no next_obs": (16, False),
    "50,000 envs, no next_obs": (50_000, False),
}


def table(step, envs, with_next):
    age, episode = step // envs % LENGTH, step // (envs * LENGTH) * envs + step % envs
    columns = {"episode": episode, "action": step % 2, "reward": np.cos(step)}
    columns["terminated"] = (age == LENGTH - 1) & (episode % 2 == 0)
    for k in range(4):
        columns[f"obs_{k}"] = np.sin(step + k).astype(np.float32)
        if with_next:
            columns[f"next_obs_{k}"] = np.sin(step + envs + k).astype(np.float32)
    return pa.table(columns)


def write(path, rows, *case):
    with pq.ParquetWriter(path, table(np.arange(1), *case).schema) as writer:
        for start in range(0, rows, 10**6):
            writer.write_table(table(np.arange(start, start + 10**6), *case))


def measure(path):
    import pandas  # noqa: F401 (so that its import is not timed)

    start = time.process_time()
    log = read_log(path)
    opened = time.process_time()
    assert sum(len(piece.obs) for piece in log.pieces()) == len(log)
    peak = re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())
    return opened - start, time.process_time() - opened, int(peak[1]) / 1000


def in_new_process(rows, case):
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as pool:
        write(path := Path(folder) / "log.parquet", rows, *case)
        return pool.submit(measure, path).result()


if __name__ == "__main__":
    met = []
    for name, case in CASES.items():
        small, large = (in_new_process(rows, case) for rows in (10**6, 10**7))
        print(f"{name}, 10 million rows: {large[0]:.1f} s to open, {large[1]:.1f} s a pass, {large[2]:.0f} MB")
        met.append(verdict("  time, over that for 1 million", sum(large[:2]) / sum(small[:2]), at_most=11))
        met.append(verdict("  peak memory, over that for 1 million", large[2] / small[2], at_most=1.2))
    sys.exit(not all(met))
