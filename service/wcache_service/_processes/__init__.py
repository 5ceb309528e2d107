"""The processes of `wcache serve`: ports, signals and supervision."""
