"""Finite MDPs: `TabularTask`, the checks on its tables, and its exact solutions."""
