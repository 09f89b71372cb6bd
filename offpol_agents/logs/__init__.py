"""Logs of transitions: the `Log` class, and how logs are read and written.

`read_log` (in `reading.py`) turns a table into transitions in three stages, which `from_tables.py` joins:

1. `formats/` opens the source, such as a CSV file, as tables that can be read in blocks of rows.
2. `schema/` decides what role each column plays, and decodes each block into checked `Rows`.
3. `episodes/` links each row to the next one of its episode, which gives the transitions, in `Piece`s.

Arrays, Minari datasets and replay buffers skip the second stage: `from_arrays.py` checks and links them. They need
neither pandas nor pyarrow from us, so the modules that import those libraries are loaded only when they are needed.

In the other direction, `writing/` collects an env's steps, and `export.py` writes transitions as Parquet or CSV.
"""
