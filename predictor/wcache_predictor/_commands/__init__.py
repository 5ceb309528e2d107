"""The subcommands that work on logs."""
