"""One worker's proxy: it joins clients, the cache and the origin."""
