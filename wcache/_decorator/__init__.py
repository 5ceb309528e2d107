"""The decorators: they run a function once for each missing key, and keep its result."""
