"""Copy a `LinearModel`'s state into a `Snapshot` of plain data, and restore it from one.

The keys are fixed by the file format. These have other names in the code:

    held      a stream's active set, or in the header its size
    recent    `Stream.seen_recently`
    active    the number of nonzero features in a sparse x
    probes    the `WeightStore`'s scale rows
    units     `LeastSquaresSums.feature_scales`
    words     `PredictionProblem.categories`
    question  a fingerprint of the task's true values
    coder     the identity of the feature function
"""

import math
from dataclasses import astuple
from typing import Any

import numpy as np
from numpy.typing import NDArray

import offpol_gym
from offpol_agents import signals
from offpol_agents.core.least_squares import LeastSquaresSums
from offpol_agents.core.linear_model import LinearModel
from offpol_agents.core.method import CALLABLE_PARAMETERS
from offpol_agents.core.problem import Position, PredictionProblem
from offpol_agents.core.saving import npz_format
from offpol_agents.core.saving.npz_format import Arrays, Expected, Header, Snapshot, array_key
from offpol_agents.core.stepper import Stepper
from offpol_agents.core.trace_store import Stream
from offpol_agents.core.weight_store import WeightStore
from offpol_agents.diagnostics.mismatch import MismatchTest
from offpol_agents.diagnostics.value_bounds import ValueBounds
from offpol_agents.features import OneHot, SparseVector
from offpol_agents.rules.base import layout_of
from offpol_gym import checks, user_warnings
from offpol_gym.checks import Array

_SCHEDULE = "schedule"  # stored in place of a function, which would need pickle
_PREVIOUS_STEP_ROWS = dict(zip(npz_format.PREVIOUS_STEP_KEYS, (signals.DISCOUNT, signals.RHO, signals.PI), strict=True))
_MIN_INT64 = -(2**63)


def expected(model: LinearModel) -> Expected:
    """What a file must match in order to be loaded into this model."""
    task = model.problem.task
    return Expected(model.method.name, model.problem.shape, None if task is None else task.features.shape)


def _storable_params(model: LinearModel) -> dict[str, Any]:
    params = {name: model.params.get(name) for name in model.method.defaults}
    return {name: _SCHEDULE if callable(value) else value for name, value in params.items()}


def _task_fingerprint(problem: PredictionProblem) -> list[float] | None:
    """The L1 norm of the task's true values, and one projection. Unlike a hash, it can be compared up to rounding."""
    if problem.task is None:
        return None
    values = problem.task.true_values.ravel()
    return [float(abs(values).sum()), float(values @ np.cos(np.arange(len(values))))]


def take(model: LinearModel) -> Snapshot:
    """Take a snapshot of a model. Its arrays may be views, so use it before the model's next step."""
    weights = model.weights()
    store = model.store
    problem = model.problem
    if store.diverged.any():
        weights = np.where(store.diverged[:, None], np.inf, weights)
    arrays: Arrays = {"weights": weights, "diverged": store.diverged, "extremes": model.value_bounds.extremes}
    if problem.task is not None:
        arrays["features"] = problem.task.features
    # "weights" has the true w. A lazily scaled w is also saved as it is stored, so that a run continues exactly.
    fields = [name for name in store.tables if name != "w" or name in store.scaled]
    arrays |= {array_key(name): store.tables[name][: store.size].T for name in fields}
    arrays |= {f"{array_key(name)}_probes": store.tables[name][store.size :].T for name in store.scaled}
    header = {
        "learner": model.method.name,
        "package_version": offpol_gym.__version__,
        "params": model.method.without_unset(_storable_params(model)),
        "predictions": problem.names,
        "observation_shape": problem.encoder.shape,
        "one_hot": None if problem.encoder.one_hot is None else astuple(problem.encoder.one_hot),
        "words": problem.categories,
        "coder": problem.encoder.identity,
        "task": problem.task is not None,
        "question": _task_fingerprint(problem),
        "steps": model.steps,
        "vectors": [name for name in fields if name in store.layout.vectors],
        "numbers": [name for name in fields if name in store.layout.numbers],
        "scaled": store.scaled,
        "probes": store.num_rows - store.size,
        "sums": None if model.sums is None else _save_sums(model.sums, arrays),
        "extremes": True,
        "streams": [_save_stream(model, index, arrays) for index in list(model.streams)],
        "mismatch_test": problem.mismatch.to_json(),
    }
    return Snapshot(header, arrays)


def _save_sums(sums: LeastSquaresSums, arrays: Arrays) -> Header:
    """Add the least-squares matrices to `arrays`, and return their entry in the header."""
    matrices = sums.matrices
    arrays["units"] = sums.feature_scales
    if matrices is None:
        return {"form": "empty", "units": True}
    if isinstance(matrices, np.ndarray):
        arrays["A"] = matrices
        return {"form": "dense", "units": True}
    coos = [matrix.tocoo() for matrix in matrices]
    arrays["A_values"] = np.concatenate([coo.data for coo in coos])
    arrays["A_places"] = np.hstack([[np.full_like(coo.row, k), coo.row, coo.col] for k, coo in enumerate(coos)])
    return {"form": "sparse", "units": True, "entries": len(arrays["A_values"])}


def _save_stream(model: LinearModel, index: int, arrays: Arrays) -> Header:
    """Add a stream's traces and its env's position to `arrays`, and return its entry in the header."""
    stream = model.streams[index]
    num_active = len(stream.active_set) if stream.sparse else None
    vectors = [name for name in stream.traces if name in model.store.layout.traces]
    numbers = [name for name in stream.traces if name not in vectors]
    entry: Header = {
        "index": index,
        "age": stream.age,
        "held": num_active,
        "active": None,
        "vectors": vectors,
        "numbers": numbers,
        "peaks": list(stream.peaks),
    }
    stream_arrays: Arrays = {array_key(name): stream.traces[name][:num_active].T for name in vectors}
    stream_arrays |= {array_key(name): stream.traces[name].T for name in numbers}
    stream_arrays |= {f"{array_key(name)}_peak": peak[:num_active].T for name, peak in stream.peaks.items()}
    if stream.sparse:
        stream_arrays |= {"held": stream.active_set, "recent": stream.seen_recently[:num_active]}
    if stream.previous is not None:
        b = stream.previous.item(signals.B, 0)
        entry["b"] = None if math.isnan(b) else b
        stream_arrays |= {name: stream.previous[row, :, None] for name, row in _PREVIOUS_STEP_ROWS.items()}
    if index in model.problem.positions:
        _save_position(model.problem.positions[index], entry, stream_arrays)
    arrays |= {f"{name}_{index}": array for name, array in stream_arrays.items()}
    return entry


def _save_position(position: Position, entry: Header, stream_arrays: Arrays) -> None:
    """Add the state that a stream's env is in to the stream's entry and arrays."""
    entry |= {"behavior": None, "targets": None, "state": position.state}
    if position.lam is not None:
        entry["lam"] = position.lam
    if isinstance(position.behavior, list):  # a distribution may be any object, so it is not saved
        entry |= {"behavior": position.behavior, "targets": position.targets.T.tolist()}
    if isinstance(position.x, SparseVector):
        entry["active"] = len(position.x.indices)
        stream_arrays |= {"x": position.x.values, "interest": position.interest, "x_indices": position.x.indices}
    else:
        stream_arrays |= {"x": position.x, "interest": position.interest}


def restore(model: LinearModel, snapshot: Snapshot) -> None:
    """Put a snapshot's state into a model. Everything is checked and built first, so a bad one changes nothing."""
    header = snapshot.header
    problem = model.problem
    with npz_format.reporting_damage(snapshot.origin):
        _check_matches(model, snapshot)
        count, size = snapshot.arrays["weights"].shape
        params, differences = _load_params(model, header["params"])
        if _is_other_task(header["question"], _task_fingerprint(problem)):
            differences.append("it is about another task, whose true values differ, so it is only a starting point")
        stepper = Stepper(model.method, params)
        store = _load_store(model, snapshot, stepper.stored_fields)
        sums = _load_sums(snapshot) if model.method.least_squares else None
        streams = {}
        positions = {}
        for entry in header["streams"]:
            streams[entry["index"]] = _load_stream(entry, snapshot.arrays, store, stepper)
            if "state" in entry and ("lam" in entry or not stepper.varying_lam):
                positions[entry["index"]] = _load_position(entry, snapshot.arrays, store, stepper)
        value_bounds = _load_value_bounds(model.method.name, snapshot, count)
        mismatch = MismatchTest.from_json(header["mismatch_test"])
        steps = checks.integer("steps", header["steps"])
        observation_shape = None
        if header["observation_shape"] is not None:
            observation_shape = tuple(checks.integer("a shape", length) for length in header["observation_shape"])
        one_hot = None
        if header["one_hot"]:  # its size and its first state
            one_hot = OneHot(size, checks.integer("a state", header["one_hot"][1], _MIN_INT64))
        categories = {kind: list(map(str, names)) for kind, names in dict(header.get("words", {})).items()}
    if differences:
        user_warnings.warn(f"{snapshot.origin}: {'. '.join(differences)}")

    _restore_episodes(model, streams, positions)
    model.params = params
    model.stepper = stepper
    model.store = store
    model.sums = sums
    model.steps = steps
    model.value_bounds = value_bounds
    problem.shape = (count, size)
    problem.mismatch = mismatch
    problem.categories = categories
    if problem.encoder.shape is None:
        problem.encoder.shape = observation_shape
    if problem.encoder.features is None:
        problem.encoder.one_hot = one_hot


def _check_matches(model: LinearModel, snapshot: Snapshot) -> None:
    """Raise if the snapshot is of another method, other predictions or other features."""
    header, arrays, origin = snapshot
    problem = model.problem
    npz_format.check_matches(origin, header["learner"], arrays["weights"].shape, expected(model))
    names = problem.names
    if names and (len(names) != len(arrays["weights"]) or tuple(header["predictions"] or names) != names):
        raise ValueError(
            f"{origin} holds the predictions {header['predictions']!s:.300}, and this learner has {list(names)!s:.300}"
        )
    known_encoders = {header["coder"], problem.encoder.identity} - {None}
    if len(known_encoders) > 1:
        raise npz_format.other_features_error(origin)
    if problem.task is not None and "features" in arrays:
        saved = arrays["features"]
        current = problem.task.features
        if saved.shape != current.shape or not (abs(saved - current) <= 1e-9 * abs(current).max(0)).all():
            raise npz_format.other_features_error(origin)


def _is_other_task(saved: list[float] | None, current: list[float] | None) -> bool:
    """Whether two results of `_task_fingerprint` are both known, and differ by more than rounding."""
    if not saved or not current:
        return False
    l1_norm, _ = current
    return not np.allclose(saved, current, rtol=0, atol=1e-7 * l1_norm)


def _load_params(model: LinearModel, saved: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The parameters to continue with, and a sentence about each one on which the file and the model differ.

    The file's value wins, unless either of the two is a function.
    """
    saved = {**dict.fromkeys(model.method.optional), **saved}
    current = _storable_params(model)
    chosen = dict(saved)
    for name in CALLABLE_PARAMETERS:
        if _SCHEDULE in (current.get(name), saved.get(name)):
            chosen[name] = model.params[name]
    differences = []
    for name, value in saved.items():
        if value != current[name]:
            winner = "the one given here" if _SCHEDULE in (value, current[name]) else "the file's"
            differences.append(f"{name} is {value!r} in the file and {current[name]!r} here; using {winner}")
    return model.method.parameters(chosen, model.problem.task), differences


def _as_table(saved: NDArray[Any]) -> Array:
    """A transposed, C-ordered copy: a file has a row for each prediction, and a table in memory has a column."""
    return np.array(saved.T, dtype=np.float64, order="C")


def _load_store(model: LinearModel, snapshot: Snapshot, stored_fields: tuple[str, ...]) -> WeightStore:
    header, arrays, _ = snapshot
    layout = layout_of(model.method.rule)
    diverged = arrays["diverged"].astype(bool)
    count, size = arrays["weights"].shape
    store = WeightStore(layout, count, size, None)
    if not model.method.least_squares:
        if not (np.isfinite(arrays["weights"]).all(1) | diverged).all():
            raise KeyError("weights")  # `reporting_damage` reports the array as bad
        store.table("w")[:size] = arrays["weights"].T
    for names, valid_names in ((header["vectors"], layout.vectors), (header["numbers"], layout.numbers)):
        for name in names:
            checks.choice("a field", name, valid_names)
            if name in stored_fields and (arrays[array_key(name)].any() or name in layout.copies):
                store.table(name)[:size] = arrays[array_key(name)].T
    scaled = {
        name: [checks.choice("a field", term, stored_fields) for term in terms]
        for name, terms in header["scaled"].items()
    }
    store.start_scaling(scaled)
    for name in scaled:
        store.tables[name][size:] = arrays[f"{array_key(name)}_probes"].T
    store.mark_diverged(diverged)
    return store


def _load_sums(snapshot: Snapshot) -> LeastSquaresSums:
    entry = snapshot.header["sums"]
    arrays = snapshot.arrays
    sums = LeastSquaresSums(*arrays["weights"].shape)
    sums.solution = checks.array("weights", arrays["weights"])
    if entry["units"]:
        sums.feature_scales = checks.finite_array("units", arrays["units"])
    form = checks.choice("form", entry["form"], ("empty", "dense", "sparse"))
    if form == "dense":
        sums.matrices = checks.array("A", arrays["A"])
    elif form == "sparse":
        from scipy.sparse import csr_array

        values = checks.array("A", arrays["A_values"])
        predictions, rows, columns = arrays["A_places"]
        masks = (predictions == k for k in range(sums.count))
        shape = (sums.size, sums.size)
        sums.matrices = [csr_array((values[mask], [rows[mask], columns[mask]]), shape) for mask in masks]
    return sums


def _load_value_bounds(learner_name: str, snapshot: Snapshot, count: int) -> ValueBounds:
    value_bounds = ValueBounds(learner_name, count, None)
    if snapshot.header["extremes"]:
        value_bounds.extremes = np.array(snapshot.arrays["extremes"], dtype=np.float64, order="C")
    else:  # the earlier cumulants are unknown, so no value can be called impossible
        value_bounds.extremes = np.full_like(value_bounds.extremes, np.nan)
    return value_bounds


def _load_stream(entry: Header, arrays: Arrays, store: WeightStore, stepper: Stepper) -> Stream:
    def saved(name: str) -> NDArray[Any]:
        return arrays[f"{name}_{entry['index']}"]

    layout = store.layout
    stream = Stream(layout)
    stream.age = checks.integer("age", entry["age"])
    for names, valid_names in ((entry["vectors"], layout.traces), (entry["numbers"], layout.episode_numbers)):
        for name in names:
            checks.choice("a trace", name, valid_names)
            if name in stepper.stored_fields:
                stream.traces[name] = _as_table(saved(array_key(name)))
    if entry["held"] is not None:
        active_set = saved("held").astype(np.int64, casting="same_kind")
        # Kernels check no index. A SparseVector refuses those out of range, and merges those that repeat.
        if len(SparseVector(active_set, store.num_rows).indices) < len(active_set):
            raise KeyError("held")
        for name in entry["peaks"]:
            if name in stream.traces:
                stream.peaks[name] = _as_table(saved(f"{array_key(name)}_peak"))
        stream.set_active_set(active_set, saved("recent").astype(bool), store.num_rows)
    if "b" in entry:
        stream.previous = np.zeros_like(signals.episode_start(store.count))
        stream.previous[signals.B] = math.nan if entry["b"] is None else checks.number("b", entry["b"], 0)
        for name, row in _PREVIOUS_STEP_ROWS.items():
            stream.previous[row] = saved(name)[:, 0]
    return stream


def _load_position(entry: Header, arrays: Arrays, store: WeightStore, stepper: Stepper) -> Position:
    index = entry["index"]
    x = checks.finite_array("x", arrays[f"x_{index}"])
    behavior = targets = None
    if entry["behavior"] is not None:
        behavior = checks.distribution("behavior", entry["behavior"]).tolist()
        targets = checks.finite_array("targets", entry["targets"]).reshape(len(behavior), store.count).T
    return Position(
        x=x if entry["active"] is None else SparseVector(arrays[f"x_indices_{index}"], store.size, x),
        interest=signals.checked_input("interest", arrays[f"interest_{index}"], store.count, None),
        behavior=behavior,
        targets=targets,
        state=checks.integer("state", entry["state"], _MIN_INT64),
        lam=checks.number("lam", entry["lam"], 0, 1) if stepper.varying_lam else None,
    )


def _restore_episodes(model: LinearModel, streams: dict[int, Stream], positions: dict[int, Position]) -> None:
    """Give the model the saved streams and positions, except where they disagree with its envs.

    An env that is known to be in another state than the saved one continues from where it is, with empty traces. One
    that is in the saved state keeps its action distributions, since a snapshot does not hold those.
    """
    problem = model.problem
    for index, current in problem.positions.items():
        saved = positions.get(index)
        if saved is None or current.state != saved.state or not np.array_equal(current.x, saved.x):
            streams[index] = Stream(layout_of(model.method.rule))
            positions[index] = current
        elif saved.behavior is None:
            positions[index] = current
    model.streams = streams
    problem.positions = positions
    problem.unstarted = {index for index, stream in streams.items() if stream.age == 0}
