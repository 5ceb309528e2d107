"""The threads and connections of one cache in one process."""
