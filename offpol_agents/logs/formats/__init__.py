"""The kinds of file and object that a log can be read from."""
