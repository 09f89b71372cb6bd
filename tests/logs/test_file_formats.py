"""Each kind of source, written by its usual library, gives the log that the same DataFrame gives."""

import datetime
import gzip
import io
import json
import pickle
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from offpol_agents import LogWarning, read_log
from offpol_agents.logs.formats import excel_file
from offpol_agents.system import memory_limit

from helpers.logs import assert_same, whole

TABLE = pd.DataFrame(
    {
        "episode": np.arange(12) // 4,
        "obs": np.arange(12) % 4,
        "action": np.arange(12) % 2,
        "reward": np.arange(12) / 8 - 0.25,
        "terminated": np.arange(12) % 4 == 3,
        "site": ["Köln", "Lyon", "Oslo"] * 4,
    }
)
RECORDS = TABLE.to_dict("records")
ROWS = [list(TABLE), *(list(record.values()) for record in RECORDS)]
D4RL = {
    "observations": np.arange(12, dtype="f4").reshape(6, 2),
    "actions": np.array([0, 1, 1, 0, 1, 0]),
    "rewards": np.arange(6, dtype="f4"),
    "terminals": np.array([0, 0, 1, 0, 0, 0], bool),
    "timeouts": np.array([0, 0, 0, 0, 0, 1], bool),
    "infos/qpos": np.arange(18.0).reshape(6, 3),
    "metadata/policy/fc0/bias": np.zeros(256),
}


def arrays_of(frame):
    return {name: np.array(frame[name].tolist()) for name in frame}


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file[name] = array.astype(h5py.string_dtype()) if array.dtype.kind == "U" else array


def write_npz(path, arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def write_workbook(path, **sheets):
    workbook = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in rows:
            sheet.append(row)
    workbook.save(path)
    return path


def write_arrow_stream(frame, path):
    table = pa.table(frame)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=5)


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path),
    "json": lambda frame, path: frame.to_json(path, orient="records"),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "jsonl.gz": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "feather": lambda frame, path: frame.to_feather(path),
    "arrows": write_arrow_stream,
    "npz": lambda frame, path: write_npz(path, arrays_of(frame)),
    "hdf5": lambda frame, path: write_hdf5(path, arrays_of(frame)),
}


@pytest.fixture(scope="module")
def expected():
    return read_log(TABLE)


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(memory_limit, "available_bytes", lambda: 2**22)


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_by_its_path_or_open_or_under_another_name(suffix, expected, tmp_path):
    path = tmp_path / f"log.{suffix}"
    WRITERS[suffix](TABLE, path)
    assert_same(read_log(path), expected)
    with path.open("rb") as file:
        log = read_log(file)
        assert not file.closed
    [part] = pickle.loads(pickle.dumps(log.parts()))
    assert_same(expected, next(part.pieces()))
    assert_same(read_log(io.BytesIO(path.read_bytes())), expected)
    assert_same(read_log(path.rename(tmp_path / "download")), expected)


@pytest.mark.parametrize("suffix", sorted(WRITERS.keys() - {"csv"}))
def test_a_file_that_is_cut_short_is_refused(suffix, tmp_path):
    path = tmp_path / f"log.{suffix}"
    WRITERS[suffix](TABLE, path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match=rf"log\.{suffix}"):
        read_log(path)


@pytest.mark.parametrize("suffix", ["jsonl.gz", "feather", "npz", "hdf5"])
def test_a_file_that_unpacks_to_too_much_is_refused(suffix, tmp_path, little_memory, monkeypatch):
    path = tmp_path / f"log.{suffix}"
    if suffix == "hdf5":
        with h5py.File(path, "w") as file:
            file.create_dataset("rewards", (10**12,), "f4", chunks=(1000,), compression="gzip")
    else:
        WRITERS[suffix](pd.DataFrame({"reward": np.zeros(100_000)}), path)
    assert path.stat().st_size < 50_000
    monkeypatch.delattr(pa.ipc, "open_file")  # a Feather file is refused before Arrow unpacks any of it
    with pytest.raises(ValueError, match="too much for memory"):
        read_log(path)


def test_no_pickle_is_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    write_npz(tmp_path / "log.npz", arrays_of(TABLE) | {"site": np.array([Trap()] * 12)})
    (tmp_path / "log.pkl").write_bytes(pickle.dumps(Trap()))
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file.create_group("frame").attrs["pandas_type"] = "frame"
    for name in ("log.npz", "log.pkl", "log.h5"):
        with pytest.raises(ValueError, match="pickle"):
            read_log(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


# Open files


def test_a_file_that_is_open_as_text(expected, tmp_path):
    TABLE.to_csv(tmp_path / "log.csv", index=False, encoding="cp1252")
    with open(tmp_path / "log.csv", encoding="cp1252") as file:
        assert_same(read_log(file), expected)
        with pytest.raises(ValueError, match=r"log\.csv has nothing left.*seek\(0\)"):
            read_log(file)
    with open(tmp_path / "log.csv", encoding="utf-8") as file, pytest.raises(ValueError, match="'rb'"):
        read_log(file)
    assert_same(read_log(io.StringIO(json.dumps(RECORDS))), expected)


def test_an_endless_file_is_refused(little_memory):
    class Endless(io.RawIOBase):
        def read(self, size):
            return b"0" * size

    with pytest.raises(ValueError, match="too much for memory"):
        read_log(Endless())


# Arrow streams


def test_polars(expected, tmp_path):
    polars = pytest.importorskip("polars")
    frame = polars.from_pandas(TABLE)
    for dtype in (polars.String, polars.Categorical, polars.Enum(["Oslo", "Lyon", "Köln"])):
        typed = frame.with_columns(polars.col("site").cast(dtype))
        typed.write_ipc(tmp_path / "log.arrow", compression="zstd")
        typed.write_parquet(tmp_path / "log.parquet")
        for source in (typed, tmp_path / "log.arrow", tmp_path / "log.parquet"):
            assert_same(read_log(source), expected)
    with pytest.raises(ValueError, match="the Series can't be read as a table"):
        read_log(frame["obs"])


def test_duckdb(tmp_path):
    duckdb = pytest.importorskip("duckdb")
    query = """select md5((k // 2)::text)::uuid episode, [k * 0.1, 0.3] obs, k % 2 as action, 0.3 reward,
        k % 2 = 1 terminated, 0.7 behavior_prob from range(4) steps(k) order by k"""
    with duckdb.connect() as connection:
        connection.sql(query).write_parquet(str(tmp_path / "log.parquet"))
        for source in (connection.sql(query), tmp_path / "log.parquet"):
            piece = whole(read_log(source))
            assert piece.obs.tolist() == [[0, 0.3], [0.1, 0.3], [0.2, 0.3], [0.3, 0.3]]
            assert piece.episode.tolist() == [0, 0, 1, 1] and piece.behavior_probs.tolist() == [0.7] * 4


def test_an_endless_stream_is_refused(little_memory):
    batch = pa.record_batch({"reward": np.zeros(10_000)})
    with pytest.raises(ValueError, match="too much for memory"):
        read_log(pa.RecordBatchReader.from_batches(batch.schema, iter(lambda: batch, None)))


# Arrays


@pytest.mark.parametrize("write", [None, write_hdf5, write_npz])
def test_d4rl(write, tmp_path):
    def read(arrays):
        if write:
            write(tmp_path / "log", arrays)
        return whole(read_log(tmp_path / "log" if write else arrays))

    piece = read(D4RL)  # the row that times out only gives the last observation
    assert piece.obs.dtype == np.float32 and piece.next_obs[:, 0].tolist() == [2, 4, 4, 8, 10]
    assert piece.terminated.tolist() == [0, 0, 1, 0, 0] and piece.truncated.tolist() == [0, 0, 0, 0, 1]
    assert list(piece.info) == ["infos/qpos"]
    assert_array_equal(piece.info["infos/qpos"], D4RL["infos/qpos"][:5])
    piece = read(D4RL | {"next_observations": D4RL["observations"] + 2})
    assert piece.next_obs[:, 0].tolist() == [2, 4, 6, 8, 10, 12] and piece.truncated.tolist() == [0] * 5 + [1]


def test_arrays_keep_their_values_however_they_are_laid_out():
    images = np.arange(36, dtype=">i2").reshape(6, 2, 3)
    cost = np.ma.masked_array(np.arange(6.0), [0, 1, 0, 0, 0, 0])
    when = np.arange(6).astype("M8[h]")
    arrays = {"observations": np.asfortranarray(images), "infos": {"cost": cost, "when": when}, "seed": 3}
    piece = whole(read_log(D4RL | arrays | {"rewards": D4RL["rewards"][:, None]}))
    assert_array_equal(piece.obs, images[:5])
    assert_array_equal(piece.info["infos/cost"], [0, np.nan, 2, 3, 4])
    assert_array_equal(piece.info["infos/when"], when[:5])


def test_lists_series_and_records(expected):
    for source in (TABLE.to_dict("list"), TABLE.to_dict("series"), {"steps": TABLE.to_records(index=False)}):
        assert_same(read_log(source), expected)


def test_missing_values_in_a_list_of_numbers():
    piece = whole(read_log(TABLE.to_dict("list") | {"cost": [1, pd.NA, "n/a", 2.5] * 3}))
    assert_array_equal(piece.info["cost"], [1, np.nan, np.nan, 2.5] * 3)


def test_the_user_may_give_d4rls_names_other_roles():
    log = read_log(D4RL, obs="infos/qpos", reward="rewards", truncated=False)
    assert log.observation_shape == (3,) and set(whole(log).info) == {"observations", "timeouts"}


def test_arrays_of_another_length():
    with pytest.raises(ValueError, match="5 rows of 'terminals' and 6 of others"):
        read_log(D4RL | {"terminals": np.zeros(5)}, info=False)
    with pytest.raises(ValueError, match=r"2 rows of 'returns'.*info="):
        read_log(D4RL | {"returns": np.zeros(2)})
    assert len(read_log(D4RL | {"returns": np.zeros(2)}, info=False)) == 5
    with pytest.raises(ValueError, match="'terminals' must be an array"):
        read_log(D4RL | {"terminals": True})


@pytest.mark.parametrize("how", ["link", "storage"])
def test_hdf5_opens_no_other_file(how, tmp_path):
    write_hdf5(tmp_path / "log.h5", D4RL)
    write_hdf5(tmp_path / "other.h5", D4RL)
    with h5py.File(tmp_path / "log.h5", "a") as file:
        if how == "link":
            file["cost"] = h5py.ExternalLink(tmp_path / "other.h5", "rewards")
        else:
            file.create_dataset("cost", (6,), "u1", external=[(str(tmp_path / "other.h5"), 0, 6)])
    with pytest.raises(ValueError, match="'cost' in another file"):
        read_log(tmp_path / "log.h5")


# JSON

LINES = "\n".join(map(json.dumps, RECORDS))
JSON_LAYOUTS = {
    **{orient: TABLE.to_json(orient=orient) for orient in ("columns", "index", "split")},
    "table": TABLE.to_json(orient="table", index=False),
    "lists": json.dumps(TABLE.to_dict("list")),
    "sorted keys": json.dumps(json.loads(TABLE.to_json()), sort_keys=True),
    "wrapped": json.dumps({"version": 2, "tags": ["a"], "steps": RECORDS}, indent=2, ensure_ascii=False),
    "blank lines": "\ufeff\r\n" + LINES.replace("\n", "\r\n\r\n"),
    "numbers as text": json.dumps([record | {"reward": str(record["reward"])} for record in RECORDS]),
}


@pytest.mark.parametrize("layout", JSON_LAYOUTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_json_layouts(layout, encoding, expected, tmp_path):
    (tmp_path / "log.json").write_bytes(JSON_LAYOUTS[layout].encode(encoding))
    assert_same(read_log(tmp_path / "log.json"), expected)


def test_nested_values_and_keys_that_come_late():
    records = [record | {"obs": [k, 0.5], "info": {"cost": k} if k else {}} for k, record in enumerate(RECORDS)]
    piece = whole(read_log(io.StringIO(json.dumps(records))))
    assert piece.obs.tolist() == [[k, 0.5] for k in range(12)]
    assert_array_equal(piece.info["info.cost"], [np.nan, *range(1, 12)])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" 0.125", '"lots"', "row 4, column 'reward': found 'lots'"),
        (" 0.125", "0.125.", "line 4: not valid JSON"),
        (" 0.125", '0.125, "reward": 1', "line 4: .*'reward' twice"),
        ('"reward": 0.125', '"Reward": 0.125', "row 4: found the key 'Reward'"),
        (" 0.125", "[" * 100_000, "nested too deeply"),
        ("\n", "\n7\n", "row 2: found 7"),
    ],
    ids=["word", "syntax", "repeat", "spelling", "depth", "not an object"],
)
def test_broken_json_lines_are_named(old, new, message):
    with pytest.raises(ValueError, match=message):
        read_log(io.StringIO(LINES.replace(old, new, 1)))


def test_json_with_two_lists_of_steps_is_refused():
    with pytest.raises(ValueError, match="'train' and 'test'"):
        read_log(io.StringIO(json.dumps({"train": RECORDS, "test": RECORDS})))


# Excel


def with_cell(row, column, value):
    """`ROWS`, with one cell replaced. Rows are counted from 1, as in Excel."""
    rows = [list(each) for each in ROWS]
    rows[row - 1][ROWS[0].index(column)] = value
    return rows


def test_a_workbook_as_people_keep_it(expected, tmp_path):
    rows = [["Reward by episode"], [], *([None, *row] for row in with_cell(5, "reward", "0.125")), [], ["# checked"]]
    rows.insert(6, [])
    assert_same(read_log(write_workbook(tmp_path / "log.xlsx", notes=[["reward", "in EUR"]], data=rows)), expected)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("#DIV/0!", "row 5, column 'reward': found '#DIV/0!'"),
        (datetime.datetime(2024, 5, 1), "row 5, column 'reward': found '2024-05-01"),
        ("=1/8", "cell D5: the formula has no stored result"),
    ],
)
def test_a_wrong_cell_is_named_as_excel_shows_it(value, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_log(write_workbook(tmp_path / "log.xlsx", data=with_cell(5, "reward", value)))


@pytest.mark.parametrize("mark", [True, 1, "yes"])
def test_flags_that_mark_only_the_true_rows(mark, expected, tmp_path):
    records = [record | {"terminated": mark if record["terminated"] else None} for record in RECORDS]
    rows = [ROWS[0], *(list(record.values()) for record in records)]
    assert_same(read_log(write_workbook(tmp_path / "log.xlsx", data=rows)), expected)
    assert_same(read_log(io.StringIO(json.dumps(records))), expected)


def test_a_real_number_among_text_with_decimal_commas(tmp_path):
    path = write_workbook(tmp_path / "log.xlsx", data=with_cell(5, "reward", "1.234,5"))
    assert whole(read_log(path, decimal=",")).rewards[[3, 11]].tolist() == [1234.5, 1.125]


def test_other_sheets_are_not_passed_over_in_silence(tmp_path):
    with pytest.raises(ValueError, match=r"'may' and 'june'.*sheet_name"):
        read_log(write_workbook(tmp_path / "log.xlsx", may=ROWS, june=ROWS))
    with pytest.warns(LogWarning, match="'june' is not"):
        read_log(write_workbook(tmp_path / "log.xlsx", may=ROWS, june=ROWS[1:]))


def test_a_sheet_that_understates_its_size(expected, tmp_path):
    with (
        zipfile.ZipFile(write_workbook(tmp_path / "right.xlsx", data=ROWS)) as right,
        zipfile.ZipFile(tmp_path / "log.xlsx", "w") as wrong,
    ):
        assert b"A1:F13" in right.read("xl/worksheets/sheet2.xml")
        for name in right.namelist():
            wrong.writestr(name, right.read(name).replace(b"A1:F13", b"A1:E5"))
    assert_same(read_log(tmp_path / "log.xlsx"), expected)


def test_a_large_workbook_is_refused_before_it_is_opened(tmp_path, monkeypatch):
    path = write_workbook(tmp_path / "log.xlsx", data=ROWS)
    monkeypatch.setattr(excel_file, "_MAX_UNPACKED_BYTES", 1000)
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(ValueError, match="limit for a workbook"):
        read_log(path)


# Folders of CSV files


def test_a_folder_of_csv_files(expected, tmp_path):
    TABLE[:3].to_csv(tmp_path / "day-2.csv", index=False)
    TABLE[:0].to_csv(tmp_path / "day-3.csv", index=False)
    TABLE[3:9].to_csv(tmp_path / "day-10.CSV", index=False, sep=";", decimal=",")
    (tmp_path / "day-11.csv.gz").write_bytes(gzip.compress(TABLE[9:].to_csv(index=False).encode()))
    (tmp_path / "README.txt").write_text("Exported nightly")
    assert_same(read_log(tmp_path), expected)


def test_a_partitioned_folder_of_csv_files(expected, tmp_path):
    for episode, rows in TABLE.groupby("episode"):
        (tmp_path / f"episode={episode}").mkdir()
        rows.drop(columns="episode").to_csv(tmp_path / f"episode={episode}" / "part.csv", index=False)
    assert_same(read_log(tmp_path), expected)


def test_a_point_that_may_mark_thousands_in_one_file(tmp_path):
    TABLE[:8].to_csv(tmp_path / "a.tsv", index=False, sep="\t", decimal=",")
    TABLE[8:].assign(reward="1.250").to_csv(tmp_path / "b.tsv", index=False, sep="\t")
    with pytest.raises(ValueError, match=r"b\.tsv, row 2.*decimal="):
        read_log(tmp_path)
    assert whole(read_log(tmp_path, decimal=",")).rewards[-1] == 1250


@pytest.mark.parametrize(
    "later", [TABLE[8:].assign(site=7), TABLE[8:].drop(columns="site")], ids=["numbers", "missing"]
)
def test_csv_files_that_differ_in_a_spare_column(later, expected, tmp_path):
    TABLE[:8].to_csv(tmp_path / "a.csv", index=False)
    later.to_csv(tmp_path / "b.csv", index=False)
    with pytest.raises(ValueError, match=r"'site' is text in .*a\.csv and .*b\.csv.*info="):
        read_log(tmp_path)
    assert_same(read_log(tmp_path, info=False), expected, but=["info"])


def test_files_that_may_each_be_an_episode(tmp_path):
    for episode, rows in TABLE.groupby("episode"):
        rows[["obs", "action", "reward"]].to_csv(tmp_path / f"run-{episode}.csv", index=False)
    with pytest.raises(ValueError, match="episodes_span_files"):
        read_log(tmp_path)
    assert whole(read_log(tmp_path, episodes_span_files=False)).obs.tolist() == [0, 1, 2] * 3
