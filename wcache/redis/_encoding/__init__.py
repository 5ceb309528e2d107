"""What is kept in Redis, as bytes: the names of keys, and the values."""
