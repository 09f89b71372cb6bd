"""d3rlpy's FQE, with its defaults, for 10,000 updates. evaluation.py runs this in d3rlpy's own environment."""

import json
import sys
import time
from pathlib import Path

import d3rlpy
import numpy as np
import torch

from benchmarks.problems.control import RULES

folder, rule, gamma = Path(sys.argv[1]), RULES[sys.argv[2]], float(sys.argv[3])
log = np.load(folder / "log.npz")
cut = log["truncated"] & ~log["terminated"]
dataset = d3rlpy.dataset.MDPDataset(log["obs"], log["actions"], log["rewards"], log["terminated"], cut)
d3rlpy.seed(0)
target = d3rlpy.algos.DQNConfig().create()
target.build_with_dataset(dataset)
target.impl.predict_best_action = lambda batch: torch.tensor([rule(obs) for obs in batch.tolist()])
fqe = d3rlpy.ope.DiscreteFQE(algo=target, config=d3rlpy.ope.FQEConfig(gamma=gamma))
start = time.perf_counter()
fqe.fit(dataset, 10_000, 10_000, logger_adapter=d3rlpy.logging.NoopAdapterFactory(), show_progress=False)
seconds = time.perf_counter() - start
values = fqe.predict_value(log["states"], np.array([rule(obs) for obs in log["states"]]))
(folder / "fqe.json").write_text(json.dumps({"seconds": seconds, "values": values.tolist()}))
