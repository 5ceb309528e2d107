"""From the paths that a user names to lines of text."""
