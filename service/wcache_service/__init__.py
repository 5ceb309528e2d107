"""The HTTP caching proxy, its admin API and its dashboard."""
