"""The clients' side: their connections, and what is sent on them."""
