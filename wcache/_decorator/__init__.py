"""What `cached` and `memoize` share. Start at `wrap`, which puts a cached function together.

All but `memoize` are imported at the first decoration, so that `import wcache` is quick.
"""
