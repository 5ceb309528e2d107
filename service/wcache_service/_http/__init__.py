"""The rules of HTTP caching, as functions that do no I/O and read no clock."""
