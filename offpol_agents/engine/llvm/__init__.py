"""Compile a computation graph to machine code."""
