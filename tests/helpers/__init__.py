"""What the tests share. This file has the paths, and a way to run Python."""

import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
REFERENCE = json.loads((DATA / "weights.json").read_text())  # from the paper's authors' program


def python(*words, cwd=None, env=None):
    """Run a new interpreter. A value of None in `env` removes that variable."""
    variables = {key: value for key, value in {**os.environ, **(env or {})}.items() if value is not None}
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, cwd=cwd, env=variables, capture_output=True, text=True, timeout=900)
