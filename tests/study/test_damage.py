"""A folder that is damaged, mixed up or too large gives the same numbers, or a `ValueError`."""

import json
import shutil
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from offpol_agents.engine.jobs.job import Scores
from offpol_agents.study import load_results, sweep
from offpol_agents.study.sweeps import score_files
from offpol_agents.study.sweeps.store import Store

from helpers import DATA

REQUEST = {"env": "randomwalk", "learners": "td", "alpha": [0.01, 0.1], "lam": 0, "runs": 3, "steps": 20}
SAMPLES = ["sweep-v1", "sweep-v1-stamped"]  # both answer REQUEST


def run(folder, **changes):
    return sweep(**REQUEST | changes, out=folder, progress=False)


def damaged(good, count):
    """Copies with one bit flipped, and a tenth as many that are cut short."""
    rng = np.random.default_rng(0)
    for bit in rng.choice(8 * len(good), count, replace=False):
        bad = bytearray(good)
        bad[bit // 8] ^= 1 << bit % 8
        yield bytes(bad)
    for size in rng.integers(len(good), size=count // 10):
        yield good[:size]


def numbers(results):
    tables = (results.summary, results.baselines, results.fresh, results.curve(1), results.scores(1))
    return [table.to_csv() for table in tables]


@pytest.mark.parametrize("name", ["results.npz", "manifest.json"])
@pytest.mark.parametrize("sample", SAMPLES)
def test_fuzzed_folders(tmp_path, sample, name):
    folder = shutil.copytree(DATA / sample, tmp_path / "sweep")
    good = load_results(folder)
    expected = numbers(good)
    for data in damaged((folder / name).read_bytes(), 200):
        (folder / name).write_bytes(data)
        try:
            results = load_results(folder)
        except ValueError as error:
            assert name in str(error)
        else:
            assert numbers(results) == expected
            assert sample == "sweep-v1" or results.manifest["request"] == good.manifest["request"]


def test_fuzzed_parts(tmp_path):
    store, shapes = Store(tmp_path, {}), score_files.score_shapes(2, 3, 5)
    scores = Scores(*(np.random.default_rng(0).random(shape) for shape in shapes.values()))
    store.write_part("a", scores)
    assert store.read_part("a", shapes) and not store.read_part("a", score_files.score_shapes(1, 3, 5))
    path = tmp_path / "parts" / "a.npz"
    for data in damaged(path.read_bytes(), 400):
        path.write_bytes(data)
        if found := store.read_part("a", shapes):
            assert_array_equal(found.runs, scores.runs)
            assert_array_equal(found.curves, scores.curves)


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.filterwarnings("error")
def test_the_samples_count_as_finished(tmp_path, sample):
    folder = shutil.copytree(DATA / sample, tmp_path / "sweep")
    assert_frame_equal(run(folder), run(tmp_path / "anew"), rtol=1e-9)


@pytest.mark.parametrize(
    ("sample", "change"),
    [
        *(("sweep-v1", change) for change in ({"learners": "etd"}, {"alpha": [0.01, 0.2]}, {"steps": 21})),
        ("sweep-v1-stamped", {"env_args": {"gamma": 0.5}}),
    ],
)
def test_results_of_another_sweep_are_noticed(tmp_path, sample, change):
    expected = run(tmp_path, **change)
    shutil.copy(DATA / sample / "results.npz", tmp_path)
    with pytest.raises(ValueError, match=r"results\.npz.*another sweep"):
        load_results(tmp_path)
    with pytest.warns(UserWarning, match="computed again"):
        assert_frame_equal(run(tmp_path, **change), expected)


def test_parts_of_another_sweep_or_job_are_computed_again(tmp_path, monkeypatch):
    expected = run(tmp_path / "whole", lam=[0, 0.5])
    with monkeypatch.context() as patch:
        patch.setattr(Store, "finish", lambda *_: None)  # which would remove the parts
        run(tmp_path / "ours", lam=[0, 0.5])
        run(tmp_path / "theirs", lam=[0, 0.5], env_args={"gamma": 0.5})
    (tmp_path / "ours/results.npz").unlink()
    first, second = sorted(tmp_path.glob("ours/parts/sweep-*"))
    shutil.copy(first, second)
    shutil.copy(tmp_path / "theirs/parts" / first.name, first)
    assert_frame_equal(run(tmp_path / "ours", lam=[0, 0.5]), expected)


@pytest.mark.parametrize("name", ["runs_0", "params_1", "groups", "stamp", "format_version"])
def test_a_small_file_that_unpacks_to_a_large_one(tmp_path, name):
    folder = shutil.copytree(DATA / "sweep-v1-stamped", tmp_path / "sweep")
    large = np.array(" " * 3_000_000) if name in ("groups", "stamp") else np.zeros((750_000, 2))
    with np.load(folder / "results.npz") as stored:
        contents = {**stored, name: large}
    np.savez_compressed(folder / "results.npz", **contents)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"results\.npz"):
            load_results(folder)
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


def renamed_experiment():
    manifest = json.loads((DATA / "sweep-v1/manifest.json").read_text())
    manifest["request"]["experiments"][0]["name"] = "../elsewhere"
    return json.dumps(manifest)


@pytest.mark.parametrize(
    "text",
    ["[]", "[" * 100_000, '{"format_version": 1, "request": 3}', " " * 2_000_000, renamed_experiment()],
    ids=range(5),
)
def test_a_manifest_that_is_something_else(tmp_path, text):
    (tmp_path / "manifest.json").write_text(text)
    for read in (load_results, run):
        with pytest.raises(ValueError, match="not a sweep's manifest"):
            read(tmp_path)
