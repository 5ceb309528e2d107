"""Runs one policy over a log at one size."""
