"""Schema inference and decoding. This is the second stage from a table to transitions.

A format gives `TableSource`s, which are read in `Block`s of rows (`table_source.py`, `cells.py`). `inference.py`
looks over all of a log's tables once. It assigns each column its role (`column_roles.py`), works out the shape, dtype
and categories of the observations and actions (`action_inference.py`), finds the clock (`clock.py`), warns of
columns that seem to be passed over (`unused_columns.py`), and returns a `Decoder` for each table. The
decoder (`decoding.py`) turns a block into checked `Rows`, which `episodes/` then links into transitions.

A log that this library saved describes its own schema, in a `Header` (`header.py`).
"""
