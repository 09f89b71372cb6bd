"""Join a table's rows into episodes and transitions."""
