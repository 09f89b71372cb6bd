"""The formats that a log can be read from, one to a file. This is the first stage from a table to transitions.

`registry.py` finds the `Format` (see `base.py`) that matches a source. That format opens the source as tables, which
`schema/` then decodes into rows, and `episodes/` links into transitions. A source that already holds transitions,
such as a replay buffer, is opened as a `Log` directly.

The other files are not formats, and serve those that are:

- `files.py` lets a path and an open file be read alike, and `text_files.py` decompresses and decodes either.
- `csv_header_row.py` finds the row of column names, in a CSV file or a worksheet.
- `folders.py` lists a folder's files, with `delta_log.py`, and `row_order.py` warns where their order is in doubt.
- `arrow_types.py`, `pandas_metadata.py` and `python_cells.py` give plain Arrow columns for what libraries store.
"""
