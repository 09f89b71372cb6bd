"""Schema inference: what role each of a table's columns plays, and how its cells are decoded."""
