"""Keeps a prefix within its budget, by choosing what Redis evicts."""
