"""Take a learner's state as plain data, and put it back."""

import math
from dataclasses import astuple
from typing import Any

import numpy as np

import offpol_gym
from offpol_agents import signals
from offpol_agents.core.least_squares import Sums
from offpol_agents.core.linear_model import LinearModel
from offpol_agents.core.method import FUNCTIONS
from offpol_agents.core.problem import Position
from offpol_agents.core.saving import npz_format
from offpol_agents.core.saving.npz_format import Expected, Snapshot, key
from offpol_agents.core.stepper import Stepper
from offpol_agents.core.trace_store import Stream
from offpol_agents.core.weight_store import WeightStore
from offpol_agents.diagnostics.mismatch import MismatchTest
from offpol_agents.diagnostics.value_bounds import ValueBounds
from offpol_agents.features import OneHot, SparseVector
from offpol_agents.rules.base import layout_of
from offpol_gym import checks, user_warnings
from offpol_gym.checks import Array

_SCHEDULE = "schedule"  # stands for a function, which can't be stored without pickle
_PREVIOUS = dict(zip(npz_format.PREVIOUS, (signals.DISCOUNT, signals.RHO, signals.PI), strict=True))


def expected(core: LinearModel) -> Expected:
    return Expected(
        core.method.name, core.problem.shape, None if core.problem.task is None else core.problem.task.features.shape
    )


def _stored_params(core: LinearModel) -> dict[str, Any]:
    params = {name: core.params.get(name) for name in core.method.defaults}
    return {name: _SCHEDULE if callable(value) else value for name, value in params.items()}


def _question(core: LinearModel) -> list[float] | None:
    """A summary of the task's true values, which differs, beyond rounding, between tasks whose answers do."""
    if core.problem.task is None:
        return None
    values = core.problem.task.true_values.ravel()
    return [float(abs(values).sum()), float(values @ np.cos(np.arange(len(values))))]


def take(core: LinearModel) -> Snapshot:
    """Its arrays may be views, so use it before the next step."""
    weights, memory, one_hot = core.weights(), core.store, core.problem.encoder.one_hot
    arrays = {"weights": weights, "diverged": memory.diverged, "extremes": core.value_bounds.extremes}
    if memory.diverged.any():
        arrays["weights"] = np.where(memory.diverged[:, None], np.inf, weights)
    if core.problem.task is not None:
        arrays["features"] = core.problem.task.features
    fields = [name for name in memory.tables if name != "w" or name in memory.scaled]
    arrays |= {key(name): memory.tables[name][: memory.size].T for name in fields}
    arrays |= {f"{key(name)}_probes": memory.tables[name][memory.size :].T for name in memory.scaled}
    header = {
        "learner": core.method.name,
        "package_version": offpol_gym.__version__,
        "params": core.method.without_unset(_stored_params(core)),
        "predictions": core.problem.names,
        "observation_shape": core.problem.encoder.shape,
        "one_hot": one_hot and astuple(one_hot),
        "words": core.problem.categories,
        "coder": core.problem.encoder.identity,
        "task": core.problem.task is not None,
        "question": _question(core),
        "steps": core.steps,
        "vectors": [name for name in fields if name in memory.layout.vectors],
        "numbers": [name for name in fields if name in memory.layout.numbers],
        "scaled": memory.scaled,
        "probes": memory.rows - memory.size,
        "sums": core.sums and _take_sums(core.sums, arrays),
        "extremes": True,
        "streams": [_take_stream(core, index, arrays) for index in list(core.streams)],
        "mismatch_test": core.problem.mismatch.to_json(),
    }
    return Snapshot(header, arrays)


def _take_sums(sums: Sums, arrays: dict[str, Any]) -> dict[str, Any]:
    matrices, arrays["units"] = sums.matrices, sums.units
    if matrices is None:
        return {"form": "empty", "units": True}
    if isinstance(matrices, np.ndarray):
        arrays["A"] = matrices
        return {"form": "dense", "units": True}
    parts = [matrix.tocoo() for matrix in matrices]
    arrays["A_values"] = np.concatenate([part.data for part in parts])
    arrays["A_places"] = np.hstack([[np.full_like(part.row, k), part.row, part.col] for k, part in enumerate(parts)])
    return {"form": "sparse", "units": True, "entries": len(arrays["A_values"])}


def _take_stream(core: LinearModel, index: int, arrays: dict[str, Any]) -> dict[str, Any]:
    stream = core.streams[index]
    memory = core.store
    held = len(stream.held) if stream.sparse else None
    vectors = [name for name in stream.traces if name in memory.layout.traces]
    numbers = [name for name in stream.traces if name not in vectors]
    entry: dict[str, Any] = {"index": index, "age": stream.age, "held": held, "active": None}
    entry |= {"vectors": vectors, "numbers": numbers, "peaks": list(stream.peaks)}
    own: dict[str, Any] = {key(name): stream.traces[name][:held].T for name in vectors}
    own |= {key(name): stream.traces[name].T for name in numbers}
    own |= {f"{key(name)}_peak": peak[:held].T for name, peak in stream.peaks.items()}
    if stream.sparse:
        own |= {"held": stream.held, "recent": stream.active[:held]}
    if stream.previous is not None:
        b = stream.previous.item(signals.B, 0)
        entry["b"] = None if math.isnan(b) else b
        own |= {name: stream.previous[row, :, None] for name, row in _PREVIOUS.items()}
    if here := core.problem.positions.get(index):
        entry |= {"behavior": None, "targets": None, "state": here.state}
        entry |= {} if here.lam is None else {"lam": here.lam}
        if isinstance(here.behavior, list):  # a distribution may be any object
            entry |= {"behavior": here.behavior, "targets": here.targets.T.tolist()}
        own |= {"x": here.x, "interest": here.interest}
        if isinstance(here.x, SparseVector):
            entry["active"] = len(here.x.indices)
            own |= {"x": here.x.values, "x_indices": here.x.indices}
    arrays |= {f"{name}_{index}": array for name, array in own.items()}
    return entry


def restore(core: LinearModel, saved: Snapshot) -> None:
    """Check and build everything first, so that a bad snapshot leaves the learner as it was."""
    header, arrays, origin = saved
    with npz_format.interpreting(origin):
        _check_fit(core, saved)
        count, size = arrays["weights"].shape
        params, changes = _params(core, header["params"])
        theirs, ours = header["question"], _question(core)
        if theirs and ours and not np.allclose(theirs, ours, rtol=0, atol=1e-7 * ours[0]):
            changes.append("it is about another task, whose true values differ, so it is only a starting point")
        stepper = Stepper(core.method, params)
        memory = _memory(core, saved, stepper.kept)
        sums = _sums(saved) if core.method.least_squares else None
        streams = {entry["index"]: _stream(entry, arrays, memory, stepper) for entry in header["streams"]}
        positions = {
            entry["index"]: _position(entry, arrays, memory, stepper)
            for entry in header["streams"]
            if "state" in entry and ("lam" in entry or not stepper.varying_lam)
        }
        value_bounds = ValueBounds(core.method.name, count, None)
        # A file that doesn't say what was seen gives no grounds to call anything impossible.
        value_bounds.extremes = _table(arrays["extremes"].T) if header["extremes"] else value_bounds.extremes * np.nan
        mismatch = MismatchTest.from_json(header["mismatch_test"])
        steps = checks.integer("steps", header["steps"])
        shape = header["observation_shape"] and tuple(checks.integer("a shape", n) for n in header["observation_shape"])
        one_hot = OneHot(size, checks.integer("a state", header["one_hot"][1], -(2**63))) if header["one_hot"] else None
        words = {kind: list(map(str, names)) for kind, names in dict(header.get("words", {})).items()}
    if changes:
        user_warnings.warn(f"{origin}: {'. '.join(changes)}")
    _restore_episodes(core, streams, positions)
    core.params, core.stepper, core.store, core.sums = params, stepper, memory, sums
    core.problem.shape, core.steps, core.value_bounds, core.problem.mismatch = (
        (count, size),
        steps,
        value_bounds,
        mismatch,
    )
    if core.problem.encoder.shape is None:
        core.problem.encoder.shape = shape
    if core.problem.encoder.features is None:
        core.problem.encoder.one_hot = one_hot
    core.problem.categories = words


def _check_fit(core: LinearModel, saved: Snapshot) -> None:
    header, arrays, origin = saved
    npz_format.check_fit(origin, header["learner"], arrays["weights"].shape, expected(core))
    names = core.problem.names
    if names and (len(names) != len(arrays["weights"]) or tuple(header["predictions"] or names) != names):
        raise ValueError(
            f"{origin} holds the predictions {header['predictions']!s:.300}, and this learner has {list(names)!s:.300}"
        )
    if len({header["coder"], core.problem.encoder.identity} - {None}) > 1:
        raise npz_format.other_features(origin)
    if core.problem.task is not None and "features" in arrays:
        theirs, ours = arrays["features"], core.problem.task.features
        if theirs.shape != ours.shape or not (abs(theirs - ours) <= 1e-9 * abs(ours).max(0)).all():
            raise npz_format.other_features(origin)


def _params(core: LinearModel, stored: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The parameters to go on with, and a sentence for each that differs."""
    stored = {**dict.fromkeys(core.method.optional), **stored}
    own, chosen = _stored_params(core), dict(stored.items())
    chosen |= {name: core.params[name] for name in FUNCTIONS if _SCHEDULE in (own.get(name), stored.get(name))}
    changes = [
        f"{name} is {value!r} in the file and {own[name]!r} here; using "
        + ("the one given here" if _SCHEDULE in (value, own[name]) else "the file's")
        for name, value in stored.items()
        if value != own[name]
    ]
    return core.method.parameters(chosen, core.problem.task), changes


def _table(stored: Any) -> Array:
    """Files have a row for each prediction, and tables a column."""
    return np.array(stored.T, dtype=np.float64, order="C")


def _memory(core: LinearModel, saved: Snapshot, kept: tuple[str, ...]) -> WeightStore:
    header, arrays, _ = saved
    layout, lost = layout_of(core.method.rule), arrays["diverged"].astype(bool)
    count, size = arrays["weights"].shape
    memory = WeightStore(layout, count, size, None)
    if not core.method.least_squares:
        if not (np.isfinite(arrays["weights"]).all(1) | lost).all():
            raise KeyError("weights")
        memory.table("w")[: memory.size] = arrays["weights"].T
    for names, known in ((header["vectors"], layout.vectors), (header["numbers"], layout.numbers)):
        for name in names:
            if checks.choice("a field", name, known) in kept and (arrays[key(name)].any() or name in layout.copies):
                memory.table(name)[: memory.size] = arrays[key(name)].T
    scaled = {
        name: [checks.choice("a field", term, kept) for term in terms] for name, terms in header["scaled"].items()
    }
    memory.use_scales(scaled)
    for name in scaled:
        memory.tables[name][memory.size :] = arrays[f"{key(name)}_probes"].T
    memory.mark_diverged(lost)
    return memory


def _sums(saved: Snapshot) -> Sums:
    about, arrays = saved.header["sums"], saved.arrays
    sums = Sums(*arrays["weights"].shape)
    sums.solution = checks.array("weights", arrays["weights"])
    if about["units"]:
        sums.units = checks.finite_array("units", arrays["units"])
    if checks.choice("form", about["form"], ("empty", "dense", "sparse")) == "dense":
        sums.matrices = checks.array("A", arrays["A"])
    elif about["form"] == "sparse":
        from scipy.sparse import csr_array

        values, (owners, *places) = checks.array("A", arrays["A_values"]), arrays["A_places"]
        parts = (owners == k for k in range(sums.count))
        shape = (sums.size, sums.size)
        sums.matrices = [csr_array((values[part], [axis[part] for axis in places]), shape) for part in parts]
    return sums


def _stream(entry: dict[str, Any], arrays: dict[str, Any], memory: WeightStore, stepper: Stepper) -> Stream:
    def own(name: str) -> Any:
        return arrays[f"{name}_{entry['index']}"]

    layout, kept = memory.layout, stepper.kept
    stream = Stream(layout)
    stream.age = checks.integer("age", entry["age"])
    for names, known in ((entry["vectors"], layout.traces), (entry["numbers"], layout.episode_numbers)):
        stream.traces |= {
            name: _table(own(key(name))) for name in names if checks.choice("a trace", name, known) in kept
        }
    if entry["held"] is not None:
        held = own("held").astype(np.int64, casting="same_kind")
        if len(SparseVector(held, memory.rows).indices) < len(held):  # the kernels trust these
            raise KeyError("held")
        stream.peaks = {name: _table(own(f"{key(name)}_peak")) for name in entry["peaks"] if name in stream.traces}
        stream.hold(held, own("recent").astype(bool), memory.rows)
    if "b" in entry:
        stream.previous = np.zeros_like(signals.episode_start(memory.count))
        stream.previous[signals.B] = math.nan if entry["b"] is None else checks.number("b", entry["b"], 0)
        for name, row in _PREVIOUS.items():
            stream.previous[row] = own(name)[:, 0]
    return stream


def _position(entry: dict[str, Any], arrays: dict[str, Any], store: WeightStore, stepper: Stepper) -> Position:
    index = entry["index"]
    x = checks.finite_array("x", arrays[f"x_{index}"])
    behavior = targets = None
    if entry["behavior"] is not None:
        behavior = checks.distribution("behavior", entry["behavior"]).tolist()
        targets = checks.finite_array("targets", entry["targets"]).reshape(len(behavior), store.count).T
    return Position(
        x=x if entry["active"] is None else SparseVector(arrays[f"x_indices_{index}"], store.size, x),
        interest=signals.column("interest", arrays[f"interest_{index}"], store.count, None),
        behavior=behavior,
        targets=targets,
        state=checks.integer("state", entry["state"], -(2**63)),
        lam=checks.number("lam", entry["lam"], 0, 1) if stepper.varying_lam else None,
    )


def _restore_episodes(core: LinearModel, streams: dict[int, Stream], positions: dict[int, Position]) -> None:
    """An env that is known to be in another state than the snapshot's goes on from there, without the saved traces.

    One that is in the same state keeps its distributions, which a snapshot does not hold.
    """
    problem = core.problem
    for index, current in problem.positions.items():
        saved = positions.get(index)
        if saved is None or current.state != saved.state or not np.array_equal(current.x, saved.x):
            streams[index] = Stream(layout_of(core.method.rule))
            positions[index] = current
        elif saved.behavior is None:
            positions[index] = current
    core.streams = streams
    problem.positions = positions
    problem.unstarted = {index for index, stream in streams.items() if stream.age == 0}
