"""The formats that a log can be read from, one to a file. This is the first stage from a table to transitions.

`registry.py` finds the `Format` (see `base.py`) that matches a source. That format opens the source as tables, which
`schema/` then decodes into rows, and `episodes/` links into transitions. A source that already holds transitions,
such as a replay buffer, is opened as a `Log` directly.

`csv_header_row.py` and `text_files.py` are not formats. They serve the CSV reader, `csv_file.py`.
"""
