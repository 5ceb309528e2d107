"""Local copies of entries, and the listeners that keep them from going stale."""
