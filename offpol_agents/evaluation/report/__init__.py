"""An evaluation as text, as a page, as a data frame and as plain data."""
