"""All that a learner holds, and its step. `Learner` is its public face; sources feed it checked transitions."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from offpol_agents import signals
from offpol_agents.core.least_squares import Sums
from offpol_agents.core.method import Method, lacks_probabilities
from offpol_agents.core.stepper import Stepper
from offpol_agents.core.trace_store import Frame, Stream
from offpol_agents.core.weight_store import WeightStore
from offpol_agents.diagnostics.categories import DivergenceWarning, MismatchTest, NoSolutionWarning
from offpol_agents.diagnostics.ratios import RatioMonitor
from offpol_agents.diagnostics.value_bounds import ValueBounds
from offpol_agents.engine.graph.row_by_row import reads_probabilities
from offpol_agents.features import Encoder, SparseVector, Vector
from offpol_agents.rules.base import layout_of
from offpol_gym import checks, user_warnings
from offpol_gym.checks import Array
from offpol_gym.predictions.policies import evaluate
from offpol_gym.quadratic.task import NOT_QUADRATIC, LinearQuadraticTask, NotQuadraticError
from offpol_gym.tasks import Task

NARROW = 64  # up to this many features, visiting them all is quicker than keeping track
EARLY = 50  # steps in which least squares often has no solution yet, as on Boyan's chain
_NO_FEATURES = SparseVector([], 1)


class LinearModel:
    def __init__(
        self,
        method: Method,
        params: dict[str, Any],
        encoder: Encoder,
        initial: ArrayLike | None,
        task: Task | None,
        names: Sequence[str] | None,
    ) -> None:
        self.method, self.params, self.encoder = method, method.parameters(params, task), encoder
        if initial is not None and method.least_squares:
            raise ValueError(f"{method.name} solves for its weights, so it takes no initial_weights")
        self._initial = None if initial is None else checks.finite_array("initial_weights", initial)
        self.names = None if names is None else tuple(names)
        self.words: dict[str, list[str]] = {}  # what the numbers of a log's observations and actions stand for
        self.stepper = Stepper(method, self.params)
        self.steps = 0
        self.streams: dict[int, Stream] = {}
        self.mismatch, self.ratios = MismatchTest(), RatioMonitor()
        self.shape: tuple[int, int] | None = None  # (K, d); the members below come with it
        self.memory: WeightStore
        self.sums: Sums | None
        self.plausibility: ValueBounds
        self.task = task
        self.observations = None if task is None else task.features  # each state's, before `features`
        self.no_task = "the env has no task to take true values from"
        self.no_fixed_point: str | None = None  # why the steps are not distributed as the task's
        self.odd_resets = 0  # resets that the task would not have made
        self._said_unsolvable = False
        if task is not None and encoder.features is not None:
            try:
                self.task = task = self._encoded(task)
            except NotQuadraticError as reason:
                self.task, task, self.no_task = None, None, str(reason)
        if task is not None:
            if self._initial is None and not method.least_squares:
                self._initial = task.initial_weights
            self.allocate(*task.initial_weights.shape)

    def _encoded(self, task: Task) -> Task:
        rows = [self.encode(obs.copy()) for obs in task.features]
        listed = {x.indices.tobytes() for x in rows if isinstance(x, SparseVector) and x.size > NARROW}
        if len(listed) > 1 and isinstance(task, LinearQuadraticTask):  # a quadratic is almost nowhere 0
            raise NotQuadraticError(NOT_QUADRATIC)  # before millions of tiles are written out
        return task.with_features([np.asarray(x) for x in rows])

    def allocate(self, count: int, size: int) -> None:
        initial = self._initial
        if initial is not None:
            if initial.shape not in ((count, size), (size,)):
                raise ValueError(f"initial_weights must have shape {(count, size)} or {(size,)}, got {initial.shape}")
            initial = np.broadcast_to(initial, (count, size))
        self.memory = WeightStore(layout_of(self.method.rule), count, size, initial)
        self.sums = Sums(count, size) if self.method.least_squares else None
        self.plausibility = ValueBounds(self.method.name, count, initial)
        self.shape = count, size

    def require_weights(self) -> tuple[int, int]:
        if self.shape is None:
            raise ValueError(f"{self.method.name} has no weights yet: their shape comes from the first observation")
        return self.shape

    def encode(self, obs: Any) -> Vector:
        return self.encoder(obs, self.shape and self.shape[1])

    def lam_at(self, obs: Any) -> float | None:
        """None unless λ is a function of the observation."""
        if not self.stepper.varying_lam:
            return None
        return checks.number("lam(obs)", evaluate("lam", self.params["lam"], obs), 0, 1, flags=True)

    def with_lams(self, now: Array, obs: Any, next_obs: Any) -> Array:
        """A step's signals, with λ in both states if it varies. `next_obs` is None on termination."""
        lam = self.lam_at(obs)
        return (
            now
            if lam is None
            else signals.with_lams(now, lam, 0.0 if next_obs is None else self.lam_at(next_obs) or 0.0)
        )

    def stream(self, index: int) -> Stream:
        if index not in self.streams:
            self.streams[index] = Stream(layout_of(self.method.rule))
        return self.streams[index]

    def learn(self, stream: Stream, x: Vector, x_next: Vector | None, now: Array) -> None:
        """One step. `now` comes from `signals.table`, and `x_next` is None on termination."""
        stepper, memory, sums = self.stepper, self.memory, self.sums
        alpha = stepper.alpha(self.steps) if stepper.scheduled else None
        frame = self._frame(stream, x, x_next)
        unscaled = memory.unscale(frame.rows) if frame.rows is not None and memory.scaled else None
        try:
            doubtful = stepper.step(memory, stream, frame, now, alpha, self.steps)
            lost = memory.too_long(frame.rows) if doubtful else None
        finally:
            if unscaled is not None:
                memory.rescale(unscaled)
        stream.previous = now
        stream.age += 1
        self.steps += 1
        if sums is not None and "z" in stream.traces:
            sums.add(frame, stream.traces["z"], now)
            z = stream.traces["z"][: len(frame.x)]
            lost = None if checks.within(z, -np.inf, np.inf) else ~np.isfinite(z).all(0)
        if lost is not None:
            self.lose(lost)
        if self.plausibility.observe(x, now) and sums is None:
            self.plausibility.audit(memory.values, self.names)
            if (field := getattr(self.method.rule, "error_field", None)) in memory.tables:
                self.plausibility.audit_errors(memory.tables[field][0], self.names)

    def learn_by_ratios(self, stream: Stream, x: Vector, x_next: Vector | None, now: Array) -> None:
        """`learn`, for ratios that no vector of probabilities vouches for."""
        self.learn(stream, x, x_next, now)
        self.ratios.observe(now, self.method.name, self.names)

    def refuse_if_probabilities_needed(self, lack: str) -> None:
        if self._needs_probabilities:
            raise lacks_probabilities(self.method.name, lack)

    @functools.cached_property
    def _needs_probabilities(self) -> bool:
        return reads_probabilities(self.method.rule, self.params)

    def _frame(self, stream: Stream, x: Vector, x_next: Vector | None) -> Frame:
        memory = self.memory
        listed = isinstance(x, SparseVector) and not isinstance(x_next, np.ndarray) and memory.size > NARROW
        changes = self.stepper.idle_changes if listed else None
        if self.sums is not None:
            self.sums.make_room(sparse=changes is not None)
        if changes is None:
            if memory.scaled:
                memory.settle()
            return stream.dense_frame(np.asarray(x), np.zeros(len(x)) if x_next is None else np.asarray(x_next))
        if changes and not memory.scaled:
            memory.use_scales(changes)
        following = _NO_FEATURES if x_next is None else x_next
        return stream.sparse_frame(x, following, memory, self.stepper.gather)  # type: ignore[arg-type]

    def lose(self, lost: Any) -> None:
        known, fresh = self.memory.lost.any(), lost & ~self.memory.lost
        if fresh.any():
            self.memory.lose(fresh)
            if not known:
                advice = "A smaller alpha may help. " if "alpha" in self.params else ""
                where = f"at step {self.steps:,}, on {signals.label(self.names, int(fresh.argmax()))}"
                message = f"{self.method.name} diverged {where}. {advice}Its error now reads inf."
                user_warnings.warn(message, DivergenceWarning)

    def weights(self, quietly: bool = False) -> Array:
        """(K, d), which may be a view. A row is not finite if it has diverged or has no solution."""
        self.require_weights()
        sums = self.sums
        if sums is None:
            return self.memory.read("w").T
        if sums.solution is None:
            sums.solution = sums.solve(self.memory.table("h")[: sums.size])
            self.plausibility.audit(self.values, self.names)
        if not (quietly or self._said_unsolvable):
            self._say_if_unsolvable(sums.solution)
        return sums.solution

    def _say_if_unsolvable(self, solution: Array) -> None:
        for k in np.flatnonzero(np.isinf(solution[:, 0]) & ~self.memory.lost)[:1]:
            self._said_unsolvable = True
            user_warnings.warn(
                f"{self.method.name} has no solution for {signals.label(self.names, k)} after {self.steps:,} steps: "
                "A is singular, and no weights give Aw = b. It reads NaN until there is one. A value may not exist, "
                "as in a loop that pays at discount 1, or more steps may be needed.",
                NoSolutionWarning,
            )

    @np.errstate(all="ignore")
    def values(self, xs: Sequence[Vector]) -> Array:
        """(n, K) predictions. NaN where diverged."""
        if self.sums is None:
            return self.memory.values(xs)
        w = self.weights()
        rows = [w[:, x.indices] @ x.values if isinstance(x, SparseVector) else w @ x for x in xs]
        return np.where(np.isinf(w[:, 0]), np.nan, np.reshape(rows, (len(xs), len(w))))
