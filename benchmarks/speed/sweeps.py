"""Wall time and peak memory of the three main sweeps and of the study, each in a new process. Unix only."""

import resource
import subprocess
import sys
import tempfile
import time

from benchmarks.timing import verdict


def seconds(*words):
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        command = [sys.executable, "-m", "offpol_agents.cli", *words, "--threads", "2", "--out", folder]
        subprocess.run(command, check=True, capture_output=True)
        elapsed = time.perf_counter() - start
    print(f"offpol {' '.join(words)}: {elapsed:.0f} s")
    return elapsed


total = sum(seconds("sweep", env) for env in ("collision", "fourrooms", "highvariancefourrooms"))
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
met = [
    verdict("seconds for the three sweeps", total, at_most=300),
    verdict("peak MB", peak / 1e6, at_most=1000),
    verdict("seconds for the quick study", seconds("study", "--quick"), at_most=60),
]
seconds("study")
sys.exit(not all(met))
