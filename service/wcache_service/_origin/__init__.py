"""The origin's side: sending it requests, and reading its answers."""
