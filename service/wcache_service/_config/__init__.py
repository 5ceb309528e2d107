"""Options and per-path rules: where they come from, and how they are checked."""
