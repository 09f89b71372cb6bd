"""Errors against exact values."""
