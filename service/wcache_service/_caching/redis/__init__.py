"""`--redis`: entries and purges shared between workers and hosts. Needs redis-py."""
