"""A log's transitions and their eligibility traces, kept in memory so that they can be drawn in any order."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from offpol_agents.core.linear_model import LinearModel
from offpol_agents.core.rule_runner import RuleRunner
from offpol_agents.core.trace_store import Frame
from offpol_agents.features import Vector
from offpol_agents.rules import td
from offpol_agents.system import memory_limit
from offpol_gym.checks import Array

_BYTES_PER_ENTRY = 1500  # of Python objects, beside the arrays
_FIRST_MEMORY_CHECK = 2**26


class ReplayEntry(NamedTuple):
    """One transition, on the features that are in x, x′ or its trace."""

    frame: Frame
    signals: Array
    tables: dict[str, Array]  # z, and the direction that it last gave, with a row for each of those features


class ReplayBuffer:
    """A `TransitionSink` that stores each transition with its TD(λ) trace, for SVRG and SAGA.

    Args:
        model: the one that will learn from the entries.

    Attributes:
        entries: the transitions, in the order that they came.
    """

    def __init__(self, model: LinearModel) -> None:
        self.entries: list[ReplayEntry] = []
        self._model = model
        # This rule keeps the trace that is wanted, and moves no weights.
        fixed = {"weighting": "excursion", "correction": "full"}
        method = replace(model.method, rule=td.sum_td, defaults={"lam": 0.0}, fixed=fixed)
        self._runner = RuleRunner(method, method.parameters({"lam": model.params["lam"]}, None))
        if model.problem.shape is not None:
            self._runner.allocate(*model.problem.shape)
        self._bytes = 0
        self._next_memory_check = _FIRST_MEMORY_CHECK

    def allocate(self, count: int, size: int) -> None:
        self._model.allocate(count, size)
        self._runner.allocate(count, size)

    def reset(self, stream: int) -> None:
        self._runner.reset(stream)

    def learn(self, stream: int, x: Vector, x_next: Vector | None, signals: Array) -> None:
        """Store one transition, as `TransitionSink.learn` describes it."""
        self._require_memory()
        episode = self._runner.stream(stream)
        frame, _ = self._runner.step(episode, x, x_next, signals)
        if "z" in episode.traces:
            self._append(frame, episode.traces["z"], signals)
        else:  # with no trace, it counts only toward the number of transitions
            self._append(Frame(None, np.zeros(0), np.zeros(0)), np.zeros((0, signals.shape[1])), signals)
        self._model.value_bounds.observe(x, signals)

    def _require_memory(self) -> None:
        if self._bytes >= self._next_memory_check:
            name = self._model.method.name
            what = f"{name} holds the whole log in memory. After {len(self.entries):,} transitions, going on"
            memory_limit.require(self._bytes // 2, what, "Use fewer transitions, a smaller lam, or GTD2")
            self._next_memory_check += self._bytes // 4

    def _append(self, frame: Frame, z: Array, signals: Array) -> None:
        [used] = ((frame.x != 0) | (frame.x_next != 0) | z[: len(frame.x)].any(1)).nonzero()
        rows = used if frame.rows is None else frame.rows[used]
        z = z[used]
        tables = {"z": z, "past_dw": np.zeros_like(z), "past_dh": np.zeros_like(z)}
        self.entries.append(ReplayEntry(Frame(rows, frame.x[used], frame.x_next[used]), signals.copy(), tables))
        self._bytes += _BYTES_PER_ENTRY + signals.nbytes + 3 * (z.nbytes + rows.nbytes)
