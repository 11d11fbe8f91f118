"""From flags and survey files to a Debooster and its sources."""
