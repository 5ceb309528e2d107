"""Finds the servers, and carries commands to them."""
