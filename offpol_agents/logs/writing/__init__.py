"""Write an env's steps as a table while it runs.

`step_buffer.py` collects the steps one at a time, and `folder_writer.py` saves each batch of them as a Parquet file.
Each row is a whole transition, with its `next_obs` and its episode's number, so `read_log` turns the folder back into
the same transitions.
"""
