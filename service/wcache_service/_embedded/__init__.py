"""The proxy as an ASGI app, inside someone else's server."""
