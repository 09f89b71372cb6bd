"""Collect an env's steps, and write them to a folder."""
