"""The subcommands of `wcache` that run the proxy."""
