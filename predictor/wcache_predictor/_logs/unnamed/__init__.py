"""Finds out what the fields of a line are when nothing but their values tells."""
