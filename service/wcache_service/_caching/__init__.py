"""What is stored, in memory and in Redis, and the fetches that fill it."""
