"""Link a table's rows into episodes. This is the last stage from a table to transitions.

`linking.py` joins each row of one block to the next row of its episode, which supplies `next_obs` if the table has
none, and marks where episodes start and end. Episodes also cross from block to block, so `block_boundaries.py`
follows them in one pass over the log, and stores in a `spill_file.py` what each block needs to know of the others.
`table_contents.py` runs that pass, and can afterwards turn any block into transitions by itself.

`ordering.py` checks the table's clock during that pass. If rows are out of order, `assembly.py`, which runs all of
this, loads and sorts them, and links them as one block.

`endings.py` and `single_decisions.py` warn of episodes that seem to start or end in the wrong place. They look at the
log's first blocks, which `sample.py` joins into one.

A *final-observation row* is the last row of an episode when it makes no transition of its own, and serves only as the
previous row's `next_obs`. It is a row with neither an action nor a reward; or, in a table with no `next_obs`, any last
row that is not terminal.
"""
