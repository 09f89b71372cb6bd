"""Logs of transitions: what one holds, and how it is read and written. Only the readers and writers need extras."""
