"""From a map to measurements."""
