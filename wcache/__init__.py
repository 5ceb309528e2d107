"""A cache that minimises what misses cost."""
