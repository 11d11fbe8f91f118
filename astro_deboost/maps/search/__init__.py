"""From maps to a table of their sources."""
