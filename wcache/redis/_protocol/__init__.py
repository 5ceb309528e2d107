"""What is said to Redis, free of I/O: commands, scripts and leases."""
